"""From a file to one table: the choice among a workbook's sheets, and among a text's encodings."""

import dataclasses
import logging
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from pathembed.pathology.errors import SlideError
from pathembed.pathology.file_names import has_stray_bytes
from pathembed.pathology.tables.delimited import splittings
from pathembed.pathology.tables.sheet import Sheet
from pathembed.pathology.tables.table import Record, Schema, Table, table_in
from pathembed.pathology.tables.workbook import is_workbook, sheets_of
from pathembed.pathology.text_files import UTF_8, WESTERN, decodings, read_bytes

log = logging.getLogger(__name__)

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")
_SAMPLE = 20  # records
# Western words have an accent or two beside plain letters. Other scripts, misread as Western, have runs of them.
_ACCENTS = "(?:[À-ÖØ-öø-ÿŒœŠšŽž]|[À-Öß-öø-ÿ][ß-öø-ÿ])"
_WESTERN_RUN = re.compile(rf"[A-Za-z]{_ACCENTS}.|.{_ACCENTS}[A-Za-z]|.[\u2013\u2014\u2019\xa0°µ].", re.DOTALL)


def read_table(path: Path, schema: Schema) -> Table:
    data = read_bytes(path)
    return _on_a_sheet(sheets_of(path, data), schema, path) if is_workbook(data) else _in_text(data, schema, path)


def _on_a_sheet(sheets: Sequence[Sheet], schema: Schema, path: Path) -> Table:
    """The active sheet if it holds such a table, else the only visible one that does, else the only hidden one."""

    def rank(sheet: Sheet) -> tuple[bool, bool]:
        return sheet.is_hidden, not sheet.is_active

    tables, errors = [], []
    for sheet in sorted(sheets, key=rank):
        try:
            tables.append(table_in([sheet], schema, path))
        except SlideError as error:
            errors.append(error)
    headed = [each for each in tables if any(each.heading) and each.records]
    fitting = [each for each in tables if any(schema.is_key(row.values.get(schema.key, "")) for row in each.records)]
    fitting = [each for each in fitting if each in headed] or fitting
    if not fitting:
        if not headed and (errors or not tables):
            raise errors[0] if errors else SlideError(f"{path} has no sheet of cells. Save the table as CSV.")
        return (headed or tables)[0]
    chosen = fitting[0]
    others = [each.sheet for each in fitting if each.records != chosen.records]
    titles = ", ".join(repr(each.title) for each in others)
    if any(rank(each) == rank(chosen.sheet) for each in others):
        raise SlideError(
            f"{path} has tables on the sheets {chosen.sheet.title!r}, {titles}. "
            "Save it with the right one showing, or save that one as CSV."
        )
    if others:
        log.warning("Of %s, only the sheet %r is read, and not %s.", path, chosen.sheet.title, titles)
    elif not chosen.sheet.is_active:
        log.info("Of %s, the %ssheet %r is read.", path, "hidden " * chosen.sheet.is_hidden, chosen.sheet.title)
    return chosen


def _in_text(data: bytes, schema: Schema, path: Path) -> Table:
    """In the encoding in which the most names exist."""
    tables: dict[str, Table] = {}
    errors = []
    for encoding, text in decodings(data):
        try:
            table = table_in(splittings(text), schema, path)
        except SlideError as error:
            errors.append(error)
            continue
        if encoding == UTF_8 and not has_stray_bytes(text) and not _misses(_beyond_ascii(table, schema), schema, 0):
            return table
        tables[encoding] = table
    if not tables:
        raise errors[0]
    return _agreed(_with_fewest_misses(tables, schema), schema, path)


def _with_fewest_misses(tables: dict[str, Table], schema: Schema) -> dict[str, Table]:
    """A sample of each orders them, so that the wrong ones are given up after a few rows."""
    records = {encoding: _beyond_ascii(table, schema) for encoding, table in tables.items()}
    misses: dict[str, int] = {}
    for each in sorted(tables, key=lambda each: _misses(records[each][:: len(records[each]) // _SAMPLE + 1], schema)):
        misses[each] = _misses(records[each], schema, min(misses.values(), default=math.inf))
    return {encoding: table for encoding, table in tables.items() if misses[encoding] == min(misses.values())}


def _beyond_ascii(table: Table, schema: Schema) -> list[Record]:
    """The other records read the same in every code page."""
    return [each for each in table.records if not all(each.values.get(role, "").isascii() for role in schema.spelt)]


def _misses(records: Sequence[Record], schema: Schema, most: float = math.inf) -> int:
    """Counted only until there are more than `most`."""
    count = 0
    for each in records:
        if (count := count + schema.misses(each.values)) > most:
            break
    return count


def _agreed(tables: dict[str, Table], schema: Schema, path: Path) -> Table:
    """Of encodings that fit equally well. A record that they read differently has a problem, unless one is evident."""
    (encoding, table), *others = tables.items()
    rivals = {name: {each.number: each for each in other.records} for name, other in others}
    assumed: list[str] = []

    def settled(record: Record) -> Record:
        for name, records in rivals.items():
            other = records.get(record.number, record).values
            for role, text in record.values.items():
                rival = other.get(role, "")
                if role not in schema.spelt or _composed(text) == _composed(rival):
                    continue
                if encoding == UTF_8 and not has_stray_bytes(text):
                    continue
                if encoding == WESTERN and _looks_western(text) and (role != schema.key or not both_exist(text, rival)):
                    assumed.append(text)
                    continue
                problem = (
                    "is not UTF-8, and the names that exist do not show its code page: it may say "
                    f"{text!r} ({encoding}) or {rival!r} ({name}). Check the name, or save the table as CSV UTF-8."
                )
                return dataclasses.replace(record, problem=problem)
        return record

    def both_exist(*keys: str) -> bool:
        return not any("://" in each or schema.misses({schema.key: each}) for each in keys)

    table = dataclasses.replace(table, records=[settled(each) for each in table.records])
    if assumed:
        log.warning("%s is read as Windows-1252. If %r is misspelt, save it as CSV UTF-8.", path, assumed[0])
    return table


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _looks_western(text: str) -> bool:
    padded = f" {text} "
    runs = re.finditer("[^\0-\x7f]+", padded)
    return all(_WESTERN_RUN.fullmatch(padded, each.start() - 1, each.end() + 1) for each in runs)
