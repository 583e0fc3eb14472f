"""Gives slides or tiles what the tables' rows say of them."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from pathembed.analysis.errors import AnalysisError, Warnings, listed
from pathembed.analysis.feature_sets import Entry
from pathembed.analysis.labels.examples import Example, folded
from pathembed.analysis.labels.label_tables import Row, read_rows
from pathembed.analysis.labels.names import Names, first_scene, slide_names, tcga_patient
from pathembed.analysis.labels.tiles import tiles_of
from pathembed.pathology.slides.outputs.recorded_slides import RecordedSlides


def from_tables(
    entries: Sequence[Entry], paths: Sequence[Path], column: str | None, slides: RecordedSlides, warnings: Warnings
) -> list[Example]:
    """Of tiles, if the tables name any. Otherwise each file is a slide, even a file of tiles."""
    tiles = tiles_of(entries)
    of_tiles, of_slides = Names([each.name] for each in tiles), slide_names(entries, slides)
    rows = read_rows(paths, "name" if tiles else "slide", [of_tiles, of_slides], warnings, column)
    if any(of_tiles.matches(each.name) for each in rows if each.name):
        if left := [each.name for each in entries if not each.is_tiles]:
            warnings.add(f"The table is of tiles, so the slides {listed(left)} are left out.")
        return _labelled(_described(tiles, rows, lambda row: of_tiles.matches(row.name), "tile", warnings), warnings)
    if tiles and len(entries) == 1:
        raise _nothing_matches(rows, tiles, "tile")
    return _labelled(_slides(entries, rows, of_slides, warnings), warnings)


def patients_of(
    entries: Sequence[Entry], paths: Sequence[Path], slides: RecordedSlides, warnings: Warnings
) -> dict[str, Example]:
    """Each slide's patient and fold, by its name, for labels that come from elsewhere."""
    names = slide_names(entries, slides)
    rows = read_rows(paths, "slide", [names], warnings, needs_labels=False)
    return {each.name: each for each in _slides(entries, rows, names, warnings)}


def _slides(entries: Sequence[Entry], rows: Sequence[Row], names: Names, warnings: Warnings) -> list[Example]:
    states_patients = any(each.patient and (each.slide or each.name) for each in rows)

    def matches(row: Row) -> set[int]:
        """Patient 3 need not own slide 3, so a patient stands for a slide only where no row says whose a slide is."""
        if not (row.slide or row.name or states_patients):
            return names.matches(row.patient)
        by_slide, by_name = names.matches(row.slide), names.matches(row.name)
        return by_slide & by_name or by_slide | by_name

    blank = [Example(each.name, each, None, "", first_scene(each.name), tcga_patient(each.name)) for each in entries]
    described = {each.name: each for each in _described(blank, rows, matches, "slide", warnings)}
    firsts = (described.get(each.slide, each) for each in described.values())
    return [
        each._replace(
            label=each.label or first.label, patient=each.patient or first.patient, fold=each.fold or first.fold
        )
        for each, first in zip(described.values(), firsts, strict=True)
    ]


def _described(
    examples: Sequence[Example], rows: Sequence[Row], matches: Callable[[Row], set[int]], what: str, warnings: Warnings
) -> list[Example]:
    """A row that names only a patient holds for all of theirs, as in STAMP's clinical table."""
    own, of_patients, strays = defaultdict(list), defaultdict(list), []
    for row in rows:
        if len(found := matches(row)) > 1:
            names = listed(examples[each].name for each in sorted(found))
            raise AnalysisError(f"The name in {row.where} fits several {what}s: {names}. Write it in full, once.")
        if found:
            own[min(found)].append(row)
        elif row.patient and not row.slide and not row.name:
            of_patients[folded(row.patient)].append(row)
        else:
            strays.append(row)
    described = []
    for index, example in enumerate(examples):
        slide = _agreed(own[index], "slide", example) if what == "tile" else ""
        patient = _agreed(own[index], "patient", example) or example.patient or tcga_patient(slide)
        every = own[index] + [dataclasses.replace(each, patient="") for each in of_patients.get(folded(patient), [])]
        label, fold = _agreed(every, "label", example), _agreed(every, "fold", example)
        described.append(example._replace(label=label, slide=slide or example.slide, patient=patient, fold=fold))
    patients = {folded(each.patient) for each in described}
    if rows and not any(own.values()) and not patients & of_patients.keys():
        raise _nothing_matches(rows, examples, what)
    strays += [row for patient, each in of_patients.items() if patient not in patients for row in each]
    if strays:
        names = listed(_key(each, what) or each.where for each in strays)
        warnings.add(f"Rows that match no {what} are left out ({len(strays):,}): {names}.")
    return described


def _agreed(rows: Sequence[Row], field: str, example: Example) -> str:
    given = [(getattr(each, field), each.where) for each in rows if getattr(each, field)]
    for text, where in given[1:]:
        if folded(text) != folded(given[0][0]):
            raise AnalysisError(
                f"{example.name!r} has the {field} {given[0][0]!r} in {given[0][1]}, and {text!r} in {where}. Keep one."
            )
    return str(given[0][0]) if given else ""


def _labelled(examples: Sequence[Example], warnings: Warnings) -> list[Example]:
    if missing := [each.name for each in examples if not each.label]:
        what = "Slides" if examples[0].row is None else "Tiles"
        warnings.add(f"{what} that have no label are left out ({len(missing):,}): {listed(missing)}.")
    return [each for each in examples if each.label]


def _key(row: Row, what: str) -> str:
    return (row.name or row.slide if what == "tile" else row.slide or row.name) or row.patient


def _nothing_matches(rows: Sequence[Row], examples: Sequence[Example], what: str) -> AnalysisError:
    return AnalysisError(
        f"No row matches a {what}. The rows name {listed(_key(each, what) for each in rows) or 'nothing'}, and the "
        f"{what}s are {listed(each.name for each in examples)}."
        + " For STAMP, give both its tables with --labels."
        * (not any(each.slide or each.name for each in rows))
    )
