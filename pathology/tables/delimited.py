"""CSV and its relatives."""

import csv
import io
import re

from pathembed.pathology.tables.sheet import Sheet, padded_among, tidy

_DELIMITERS = ",;\t|"
_END = "\x1aend"  # a last line, which an open quote would swallow


def splittings(text: str) -> list[Sheet]:
    """The text split by commas, and by each other delimiter that it holds. The heading shows which is right."""
    text = re.sub(r"^sep=.\s*?\n", "\n", text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0"))
    return [_split(text, each) for each in _DELIMITERS if each == "," or each in text]


def _split(text: str, delimiter: str) -> Sheet:
    rows: list[list[str]] = []
    padded: set[str] = set()
    try:
        for row in csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=delimiter, skipinitialspace=True):
            rows.append([tidy(cell) for cell in row])
            padded |= padded_among(row)
    except csv.Error as error:
        return Sheet(rows, problem=f"is not a table at row {len(rows) + 1} ({error}). Save it as CSV.")
    if rows[-1] != [_END]:
        return Sheet(rows, problem=f"has a quote in row {len(rows)} that is never closed. Close or remove it.")
    return Sheet(rows[:-1], padded=frozenset(padded))
