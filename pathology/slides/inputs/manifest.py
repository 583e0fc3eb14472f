"""A list of slides as a spreadsheet saves it."""

import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pathembed.pathology.errors import SlideError
from pathembed.pathology.slides.inputs.reference import split_scene
from pathembed.pathology.text_files import read_text

MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_HEADINGS = {  # the best first
    "slide": ("slidepath", "path", "filepath", "url", "uri", "wsi", "slide", "file", "filename", "slides", "image"),
    "mpp": ("slidempp", "mpp", "scale", "micronsperpixel", "spacing"),
    "mask": ("mask", "maskpath", "maskfile"),
    "name": ("name", "slidename"),
}
_BLANKS = ("", "na", "n/a", "#n/a", "nan", "none", "null", "-")
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 20

_Table = list[list[str]]


@dataclass(frozen=True)
class Row:
    slide: str
    slide_mpp: float | None = None
    mask: Path | None = None
    name: str = ""
    problem: str = ""


def read_manifest(path: Path) -> list[Row]:
    tables = list(_workbook(path) if path.suffix.lower() == ".xlsx" else _readings(path))
    headed = [(columns, table, at) for table in tables for at, columns in _headers(table, path)]
    if headed:
        columns, table, at = max(headed, key=lambda each: (len(each[0]), len(each[1][each[2]]), -each[2]))
        heading, first = table[at], at + 1
        for role, cell in itertools.product(sorted({"mpp", "mask"} - set(columns)), heading):
            if role in cell.lower():
                raise SlideError(
                    f"{path} has a column {cell!r}. Head it {role} to use it, or without that word to ignore it."
                )
    elif tables and all(not any(row[1:]) for row in tables[0]):
        columns, table, heading, first = {"slide": 0}, tables[0], [""], 0
    else:
        raise SlideError(f"{path} has several columns, and none is headed slide or path. Add that heading.")
    rows = [
        _row(cells, columns, len(heading), path, number)
        for number, cells in enumerate(table[first:], first + 1)
        if any(cells) and cells != heading and not cells[0].startswith("# ")
    ]
    if not rows:
        raise SlideError(f"{path} lists no slides.")
    return rows


def _readings(path: Path) -> Iterator[_Table]:
    """The text split by each delimiter in turn; the heading shows which is right."""
    text = re.sub(r"^sep=.\s*?\n", "\n", read_text(path).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0"))
    for delimiter in _DELIMITERS:
        try:
            rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            yield [[_tidy(cell) for cell in row] for row in rows]
        except csv.Error as error:
            raise SlideError(f"{path} is not a table ({error}). Save it as CSV.") from error


def _workbook(path: Path) -> Iterator[_Table]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=True)
    except Exception as error:  # its errors have no common base
        raise SlideError(f"{path} is not a readable workbook ({error}). Save it again, or as CSV.") from error
    yield [["" if cell is None else _tidy(str(cell)) for cell in row] for row in book.active.values]


def _tidy(cell: str) -> str:
    return cell.strip().strip("\u200b\ufeff")


def _headers(table: _Table, manifest: Path) -> Iterator[tuple[int, dict[str, int]]]:
    for at, cells in enumerate(table[:_TITLE_ROWS]):
        if at and any(table[at - 1][:1]) and os.path.exists(_resolve(table[at - 1][0], manifest)):  # noqa: PTH110
            return  # the list has begun, without a heading
        words = [re.sub(r"\(.*\)|\[.*\]|[\s_#-]", "", cell.lower()) for cell in cells]
        found = {role: [words.index(each) for each in names if each in words] for role, names in _HEADINGS.items()}
        if found["slide"]:
            yield at, {role: places[0] for role, places in found.items() if places}


def _row(cells: list[str], columns: dict[str, int], width: int, manifest: Path, number: int) -> Row:
    values = {role: cells[index] for role, index in columns.items() if index < len(cells)}
    values = {role: value for role, value in values.items() if value.lower() not in _BLANKS}
    place = f"Row {number} of {manifest.name}"
    if "slide" not in values:
        return Row(f"{manifest.stem} row {number}", problem=f"{place} names no slide.")
    slide = values["slide"] if "://" in values["slide"] else _resolve_slide(values["slide"], manifest)
    if any(cells[width:]):
        return Row(slide, problem=f"{place} has more cells than headings. Put quotes around a value with a comma.")
    number_text = unicodedata.normalize("NFKC", values.get("mpp", "1")).lower()
    scale = re.fullmatch(r"(\d*[.,]?\d+(?:e[-+]?\d+)?)\s*(?:[µμu]m(?:/\w+)?)?", number_text)
    if not scale or not (mpp := float(scale[1].replace(",", "."))):
        return Row(slide, problem=f"{place} has the scale {values['mpp']!r}. Give microns per pixel, such as 0.25.")
    mask = _resolve(values["mask"], manifest) if "mask" in values else None
    return Row(slide, mpp if "mpp" in values else None, mask, values.get("name", ""))


def _resolve_slide(text: str, manifest: Path) -> str:
    file, _ = split_scene(text)
    is_whole_name = os.path.exists(path := _resolve(text, manifest))  # noqa: PTH110  (never raises)
    return str(path) if is_whole_name else f"{_resolve(file, manifest)}{text.removeprefix(file)}"


def _resolve(text: str, manifest: Path) -> Path:
    """Beside the manifest, else in the working directory; as typed, or as Windows or macOS spells it."""
    spellings = [text, *(unicodedata.normalize(form, text.strip("\"'").replace("\\", "/")) for form in ("NFC", "NFD"))]
    tries = [base / os.path.expanduser(each) for base in (manifest.parent, Path.cwd()) for each in spellings]  # noqa: PTH111  (never raises)
    return next((each for each in tries if os.path.exists(each)), tries[0])  # noqa: PTH110  (never raises)
