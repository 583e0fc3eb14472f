"""A sheet's heading, and the records under it."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from pathembed.pathology.errors import SlideError
from pathembed.pathology.tables.sheet import Sheet
from pathembed.pathology.tables.workbook import NOT_CALCULATED

BLANKS = ("", "na", "n/a", "#n/a", "nan", "none", "null", "-")  # in lower case
_TITLE_ROWS = 20


class Schema(Protocol):
    """What a kind of table means. It settles what a file does not state: its heading, its sheet and its code page."""

    key: str  # the role of the column that says what a row is about, and of a lone column without a heading
    spelt: tuple[str, ...]  # the roles whose text is used as it is spelt, so that a doubt of its code page counts

    def columns(self, words: Sequence[str]) -> dict[str, int]:
        """The place of each role in a row of `heading_word`s. Empty if the row is no heading."""

    def is_key(self, text: str) -> bool:
        """Whether a cell could stand in the key column, as opposed to a title or a note."""

    def misses(self, values: Mapping[str, str]) -> int:
        """How many of a record's values should name something that exists, and do not."""


@dataclass(frozen=True)
class Record:
    number: int  # of its row, as a spreadsheet counts
    values: dict[str, str]  # by role
    problem: str = ""  # continues "Row 2 of list.csv"


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    heading: list[str]
    columns: dict[str, int]
    records: list[Record]


def heading_word(cell: str) -> str:
    """Without case, units and separators: "Slide_MPP (µm)" is slidempp."""
    return re.sub(r"\(.*\)|\[.*\]|[\s_#.*:-]", "", unicodedata.normalize("NFKC", cell).lower())


def table_in(sheets: Sequence[Sheet], schema: Schema, path: Path) -> Table:
    """`sheets` are ways to split one sheet. That with the fullest heading is taken."""
    headed = [
        (columns, sheet, at)
        for sheet in sheets
        for at, cells in enumerate(sheet.rows[:_TITLE_ROWS])
        if (columns := schema.columns([heading_word(each) for each in cells]))
        and not any(row and row[0] and schema.is_key(row[0]) for row in sheet.rows[:at])  # begun, without a heading
    ]
    if headed:
        columns, sheet, at = max(headed, key=lambda each: (len(each[0]), len(each[1].rows[each[2]]), -each[2]))
        heading, first = sheet.rows[at], at + 1
    elif all(not any(row[1:]) for row in sheets[0].rows):
        columns, sheet, heading, first = {schema.key: 0}, sheets[0], [""], 0
    else:
        raise SlideError(f"{path} has several columns, and none is headed {schema.key}. Add that heading.")
    if sheet.problem:
        raise SlideError(f"{path} {sheet.problem}")
    words = [heading_word(each) for each in heading]
    places = {role: [at for at, word in enumerate(words) if word == words[index]] for role, index in columns.items()}
    records = [
        _record(number, cells, heading, places)
        for number, cells in enumerate(sheet.rows[first:], first + 1)
        if any(cells) and cells != heading and not cells[0].startswith(("# ", "```"))
    ]
    return Table(sheet, heading, columns, records)


def _record(number: int, cells: list[str], heading: list[str], places: dict[str, list[int]]) -> Record:
    given = {role: [cell for at in each if at < len(cells) and (cell := cells[at])] for role, each in places.items()}
    values = {role: each[0] for role, each in given.items() if each}
    if any(cells[len(heading) :]):
        return Record(number, values, "has more cells than headings. Put quotes around a value with a comma.")
    if NOT_CALCULATED in values.values():
        return Record(number, values, "has a formula without a result. Open the workbook in a spreadsheet and save it.")
    if twice := [heading[places[role][0]] for role, each in given.items() if len(set(each)) > 1]:
        return Record(number, values, f"has different values in the columns headed {twice[0]!r}. Rename one.")
    return Record(number, values)
