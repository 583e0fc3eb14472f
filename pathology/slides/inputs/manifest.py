"""A list of slides, with a scale, a mask or a name for each."""

import itertools
import logging
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pathembed.pathology.errors import SlideError
from pathembed.pathology.file_names import as_file_name, has_stray_bytes
from pathembed.pathology.slides.inputs.manifest_columns import is_other_heading, manifest_columns
from pathembed.pathology.slides.inputs.reference import split_scene
from pathembed.pathology.slides.inputs.slide_lookup import FEATURE_SUFFIX, Located, SlideLookup, exists
from pathembed.pathology.sources.choose_reader import has_slide_suffix
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.tables.read_table import read_table
from pathembed.pathology.tables.table import BLANKS, Record, heading_word

log = logging.getLogger(__name__)

_ON, _OFF = re.compile(r"(?i)1([.,]0*)?|true|yes"), re.compile(r"(?i)0([.,]0*)?|false|no")
_PATCHED = ("processed", "already_exist", "failed_seg")  # CLAM's statuses once it has been through a slide
_NO_NAME = re.compile(r"""[\s/\\.~"']*""")  # typed for "none"; as a path, it is a whole disk or a home folder
_SPREADSHEET_ERROR = re.compile(r"#(REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!)")


@dataclass(frozen=True)
class Row:
    slide: str
    slide_mpp: float | None = None
    mask: Path | None = None
    name: str = ""
    problem: str = ""
    inputs: tuple[str, ...] = ()  # the folders among the other inputs in which it was looked up


class _Schema:
    key = "slide"
    spelt: tuple[str, ...] = ("slide", "mask", "name")

    def __init__(self, lookup: SlideLookup) -> None:
        self._lookup = lookup

    def columns(self, words: Sequence[str]) -> dict[str, int]:
        return manifest_columns(words)

    def is_key(self, text: str) -> bool:
        return bool(text) and (_is_named_as_slide(FEATURE_SUFFIX.sub(".svs", text)) or not self.misses({"slide": text}))

    def misses(self, values: Mapping[str, str]) -> int:
        has_no_mask = "mask" in values and not exists(self._lookup.path(values["mask"]))
        is_mask_blank = _is_placeholder(values.get("mask", ""))
        return ("slide" in values and _locate(values, self._lookup).is_missing) + (has_no_mask and not is_mask_blank)


def read_manifest(path: Path, lookup: SlideLookup) -> list[Row]:
    table = read_table(path, _Schema(lookup))
    for role, cell in itertools.product(sorted({"mpp", "mask"} - set(table.columns)), table.heading):
        if role in cell.lower():
            raise SlideError(
                f"{path} has a column {cell!r}. Head it {role} to use it, or without that word to ignore it."
            )
    records = _without_other_downloads(table.records, path)
    if not records:
        raise SlideError(f"{path} lists no slides.")
    first = records[0].values
    if (
        not any(table.heading)
        and is_other_heading(heading_word(first.get("slide", "")))
        and _locate(first, lookup).is_missing
    ):
        raise SlideError(f"{path} has only a column {first['slide']!r}. Add one headed slide.")
    return [_row(each, path, lookup) for each in _switched_on(records, path)]


def _locate(values: Mapping[str, str], lookup: SlideLookup) -> Located:
    if _is_placeholder(values["slide"]):
        return Located("", is_missing=True)
    return lookup.locate(values["slide"], "id" in values, values.get("gdc_id", ""))


def _is_placeholder(text: str) -> bool:
    return text.lower() in BLANKS or bool(_NO_NAME.fullmatch(split_scene(text)[0]))


def _is_named_as_slide(text: str) -> bool:
    return has_slide_suffix(DiskPath(Path(text)))


def _without_other_downloads(records: list[Record], path: Path) -> list[Record]:
    """A GDC cart often holds sequences and clinical files as well."""

    def is_other(values: Mapping[str, str]) -> bool:
        name = values.get("slide", "")
        is_gdcs = re.fullmatch(r"(?i)[0-9a-f-]{36}|\\N", values.get("gdc_id", ""))
        return bool(is_gdcs and re.search(r"\.\w+$", name)) and not _is_named_as_slide(name)

    if others := [each.values["slide"] for each in records if is_other(each.values)]:
        log.warning(
            "%s lists %d files that are no slides, such as %s. They are left out.", path, len(others), others[0]
        )
    return [each for each in records if not is_other(each.values)]


def _switched_on(records: list[Record], path: Path) -> list[Record]:
    """CLAM sets `process` to 0 as it patches each slide, and its feature step then takes that finished list."""
    switches = {each.number: unicodedata.normalize("NFKC", each.values.get("process", "")) for each in records}
    if not any(_ON.fullmatch(each) or _OFF.fullmatch(each) for each in switches.values()):
        return records  # the column is absent, or about something else
    chosen = [each for each in records if each.problem or not _OFF.fullmatch(switches[each.number])]
    chosen = chosen or [each for each in records if each.values.get("status", "").lower() in _PATCHED]
    if not chosen:
        raise SlideError(f"{path} has process 0 in every row. Set it to 1 for the slides to embed.")
    if left_out := len(records) - len(chosen):
        log.warning("%s has process 0 for %d of its %d slides. They are left out.", path, left_out, len(records))

    def checked(record: Record) -> Record:
        switch = switches[record.number]
        if record.problem or switch.lower() in BLANKS or _ON.fullmatch(switch) or _OFF.fullmatch(switch):
            return record
        return Record(record.number, record.values, f"has process {switch!r}. Write 1 to embed the slide, or 0.")

    return [checked(each) for each in chosen]


def _row(record: Record, manifest: Path, lookup: SlideLookup) -> Row:
    values = {role: value for role, value in record.values.items() if not _is_placeholder(value)}
    place = f"Row {record.number} of {manifest.name}"
    if _is_placeholder(cell := record.values.get("slide", "")):
        problem = f"{place} names no slide{f', only {cell!r}' * bool(cell)}. Add one, or remove it."
        return Row(f"{manifest.stem} row {record.number}", problem=problem)
    found = _locate(values, lookup)
    mpp = _microns(values["mpp"]) if "mpp" in values else None
    problem = record.problem or found.problem
    if "mpp" in values and not mpp:
        problem = record.problem or f"has the scale {values['mpp']!r}. Give microns per pixel, such as 0.25."
    if _SPREADSHEET_ERROR.fullmatch(name := values.get("name", "")):
        problem = f"has the spreadsheet's error {name} for a name. Mend its formula."
    elif has_stray_bytes(name):
        problem = f"has bytes that are not UTF-8 in the name {name!r}. Save the table as CSV UTF-8."
    if problem:
        return Row(found.location, problem=f"{place} {problem}", inputs=found.inputs)
    mask = lookup.path(values["mask"]) if "mask" in values else None
    return Row(found.location, mpp, mask, as_file_name(name), inputs=found.inputs)


def _microns(text: str) -> float | None:
    number = r"\+?(\d*[.,]?\d+(?:e[-+]?\d{1,2})?)\s*(?:[µμu]m(?:/\w+)?)?"
    match = re.fullmatch(number, unicodedata.normalize("NFKC", text).lower())
    return float(match[1].replace(",", ".")) if match else None
