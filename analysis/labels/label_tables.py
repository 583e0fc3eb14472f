"""Tables of labels and patients: our own, STAMP's two and CLAM's."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pathembed.analysis.errors import AnalysisError, Warnings, listed
from pathembed.analysis.labels.names import Names
from pathembed.pathology.tables.read_table import read_table
from pathembed.pathology.tables.table import Table, heading_word

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "<na>")  # not "none" and "-", which are findings
_HEADINGS = {  # the best first
    "slide": ("slide", "slideid", "slidename", "slidepath", "slidefile", "wsi", "wsiid", "wsipath", "slides"),
    "name": ("name", "names", "tile", "patch", "file", "filename", "path", "filepath", "image", "imagepath", "imageid"),
    "patient": ("patient", "patientid", "caseid", "case", "subject", "subjectid", "submitterid", "bcrpatientbarcode"),
    "label": ("label", "labels", "class"),
    "fold": ("fold",),
}
_LIKE_A_PATIENT = re.compile("patient|pacient|subject|donor|participant|^case|^(pid|patid|ptid|mrn)$")


@dataclass(frozen=True)
class Row:
    where: str  # such as "row 2 of labels.csv"
    slide: str = ""
    name: str = ""
    patient: str = ""
    label: str = ""
    fold: str = ""


class _Schema:
    spelt: tuple[str, ...] = ("slide", "name", "label", "other")

    def __init__(self, key: str, known: Sequence[Names], label_column: str | None) -> None:
        self.key, self._known, self._label_column = key, known, label_column

    def columns(self, words: Sequence[str]) -> dict[str, int]:
        """`other` is the one column that has no role, if there is just one."""
        headings = _HEADINGS | ({"label": (heading_word(self._label_column),)} if self._label_column else {})
        found = {role: [each for each in names if each in words] for role, names in headings.items()}
        columns = {role: words.index(each[0]) for role, each in found.items() if each}
        others = [at for at, word in enumerate(words) if word and at not in columns.values()]
        if not columns.keys() & {"slide", "name", "patient"}:
            return {}
        return columns | ({"other": others[0]} if len(others) == 1 and "label" not in columns else {})

    def is_key(self, text: str) -> bool:
        return any(each.matches(text) for each in self._known)

    def misses(self, values: Mapping[str, str]) -> int:
        return sum(not self.is_key(values[role]) for role in ("slide", "name") if role in values)


def read_rows(
    paths: Sequence[Path],
    key: str,
    known: Sequence[Names],
    warnings: Warnings,
    label_column: str | None = None,
    needs_labels: bool = True,
) -> list[Row]:
    """Of all tables. `key` is the heading that an error asks for."""
    tables = {path: read_table(path, _Schema(key, known, label_column)) for path in paths}
    role = _label_role(tables, label_column, warnings) if needs_labels else ""
    _warn_of_unused_columns(tables, role, warnings)
    rows = []
    for path, table in tables.items():
        if role in table.columns:
            _require_one_column(table, role, path)
        for record in table.records:
            if record.problem:
                raise AnalysisError(f"Row {record.number} of {path} {record.problem}")
            values = {each: text for each, text in record.values.items() if text.lower() not in _MISSING}
            given = {each: values.get(each, "") for each in ("slide", "name", "patient", "fold")}
            rows.append(Row(f"row {record.number} of {path}", label=values.get(role, ""), **given))
        if padded := sorted(table.sheet.padded & {each.values.get(role, "") for each in table.records} - {""}):
            warnings.add(f"In {path}, spaces around the labels {listed(padded)} were ignored.")
    return rows


def _require_one_column(table: Table, role: str, path: Path) -> None:
    """Headings are compared without brackets, so "Grade (WHO)" would fill the gaps in "Grade (local)"."""
    word = heading_word(table.heading[table.columns[role]])
    if len(alike := dict.fromkeys(each for each in table.heading if heading_word(each) == word)) > 1:
        raise AnalysisError(f"The headings {listed(alike)} in {path} are too alike to choose from. Rename one.")


def _warn_of_unused_columns(tables: Mapping[Path, Table], label_role: str, warnings: Warnings) -> None:
    has_patients = any("patient" in each.columns for each in tables.values())
    for path, table in tables.items():
        if "label" in table.columns and not label_role:
            warnings.add(f"The labels are those of the annotations, so those in {path} are not used.")
        others = (each for at, each in enumerate(table.heading) if at != table.columns.get(label_role))
        if not has_patients and (alike := [each for each in others if _LIKE_A_PATIENT.search(heading_word(each))]):
            warnings.add(
                f"No column of {path} is headed patient, so folds may split a patient, and the scores may be too "
                f"high. If one of {listed(alike)} tells patients apart, head it patient."
            )


def _label_role(tables: Mapping[Path, Table], label_column: str | None, warnings: Warnings) -> str:
    if any("label" in each.columns for each in tables.values()):
        return "label"
    lone = [(path, each.heading[each.columns["other"]]) for path, each in tables.items() if "other" in each.columns]
    if len(lone) == 1 and not label_column:
        warnings.add(f"No column is headed label, so the labels are those under {lone[0][1]!r} in {lone[0][0]}.")
        return "other"
    headings = listed(dict.fromkeys(cell for each in tables.values() for cell in each.heading if cell))
    raise AnalysisError(
        f"No column of {' or '.join(map(str, tables))} is headed {label_column or 'label'}. "
        + (f"Choose one of {headings} with --label-column." if headings else "Add a row of headings.")
    )
