"""Patches' labels from regions and points that were drawn in QuPath."""

import contextlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.path import Path as Outline
from numpy.typing import NDArray

from pathembed.analysis.errors import AnalysisError, Warnings, listed
from pathembed.analysis.feature_sets import Entry
from pathembed.analysis.labels.examples import Example
from pathembed.analysis.labels.names import slide_names
from pathembed.analysis.placement import Placement, needs_slide, place, slide_at_hand, squares_of
from pathembed.pathology.features.readers import read_outline
from pathembed.pathology.file_names import as_text
from pathembed.pathology.geojson import SUFFIXES, Shape, origin_of, read_shapes
from pathembed.pathology.slides.outputs.recorded_slides import RecordedSlides

_MOST_VALUES = 64_000_000  # in all examples' vectors: 256 MB
_STEPS = (np.arange(4) + 0.5) / 4
_PROBES = np.stack(np.meshgrid(_STEPS, _STEPS), axis=-1).reshape(-1, 2)  # within a patch, in its sides


def from_annotations(
    entries: Sequence[Entry],
    folder: Path,
    patients: Mapping[str, Example],
    slides: RecordedSlides,
    seed: int,
    warnings: Warnings,
) -> list[Example]:
    files = _files(entries, folder, slides, warnings)
    most, random = _MOST_VALUES // entries[0].provenance.dimensions // len(files), np.random.default_rng(seed)
    examples, count = [], 0
    for entry, paths in files.items():
        placement = _placement(entry, slides, warnings)
        rows_of = rows_by_label(paths, placement, warnings)
        labelled = sum(map(len, rows_of.values()))
        count += labelled
        for label, rows in rows_of.items():
            kept = random.permutation(rows)[: max(1, most // len(rows_of))] if labelled > most else rows
            for row in sorted(kept.tolist()):
                x, y = placement.corners[row].round().astype(int).tolist()
                examples.append(patients[entry.name]._replace(name=f"{entry.name}:{x},{y}", row=row, label=label))
    if count > len(examples):
        warnings.add(f"Of {count:,} labelled patches, {len(examples):,} are used, drawn from every slide and class.")
    return examples


def _files(
    entries: Sequence[Entry], folder: Path, slides: RecordedSlides, warnings: Warnings
) -> dict[Entry, list[Path]]:
    below = (each for each in folder.rglob("*") if each.suffix.lower() in SUFFIXES)
    paths = (
        sorted(each for each in below if "/." not in f"/{each.relative_to(folder)}") if folder.is_dir() else [folder]
    )
    if not paths or not folder.exists():
        raise AnalysisError(f"There is no GeoJSON file in {folder}. Export each slide's annotations as NAME.geojson.")
    files: dict[Entry, list[Path]] = defaultdict(list)
    names, strays = slide_names(entries, slides), list[Path]()
    for path in paths:
        if len(found := names.matches(as_text(path.name))) > 1:
            fitting = listed(entries[each].name for each in sorted(found))
            raise AnalysisError(f"{path} fits several slides: {fitting}. Give it the name of one.")
        (files[entries[min(found)]] if found else strays).append(path)
    unmatched = listed(each.name for each in strays)
    if not files:
        known = listed(each.name for each in entries)
        raise AnalysisError(f"No annotations match a slide. The files are {unmatched}, and the slides are {known}.")
    if strays:
        warnings.add(f"Annotations that match no slide are left out ({len(strays):,}): {unmatched}.")
    if bare := [each.name for each in entries if each not in files]:
        warnings.add(f"Slides that have no annotations are left out ({len(bare):,}): {listed(bare)}.")
    return {each: files[each] for each in entries if each in files}


def _placement(entry: Entry, slides: RecordedSlides, warnings: Warnings) -> Placement:
    with slide_at_hand(entry, slides, warnings) if needs_slide(entry, slides) else contextlib.nullcontext() as slide:
        placement = place(entry, squares_of(read_outline(entry.path).file), slides, slide, warnings)
    if not placement or not placement.qupath_origin:
        remedy = "Say where the slides are with --slides." if placement else "Annotations need files of `embed`."
        raise AnalysisError(f"{entry.path} does not say at which pixels its patches lie. {remedy}")
    return placement


def rows_by_label(paths: Sequence[Path], placement: Placement, warnings: Warnings) -> dict[str, NDArray[np.intp]]:
    """A patch has the class that covers at least half of it. Where shapes nest, the smaller counts."""
    shapes = [each for path in paths for each in _shapes(path, placement, warnings)]
    labels = sorted({each.label for each, _ in shapes})
    painted = np.full((len(placement.corners), len(_PROBES)), -1, np.int32)  # the shape at each probe
    shapes.sort(key=lambda each: (each[0].is_ignored, -_area(each[0])))
    for index, (shape, origin) in enumerate(shapes):
        _paint(painted, index, shape, placement.corners - origin, placement.side)
    classes = np.array([labels.index(each.label) for each, _ in shapes] + [-1])[painted]
    shares = np.array([(classes == index).mean(axis=1) for index in range(len(labels))]).reshape(-1, len(painted))
    wins = (shares >= 0.5) & ((shares >= 0.5).sum(axis=0) == 1)
    used = set(painted[wins.any(axis=0)].ravel().tolist())
    if unused := [each.label for index, (each, _) in enumerate(shapes) if index not in used and not each.is_ignored]:
        warnings.add(
            f"In {paths[0]}, annotations that cover half of no embedded patch are left out ({len(unused):,}), "
            f"of {listed(sorted(set(unused)))}."
        )
    ignored = {each.label for each, _ in shapes if each.is_ignored}
    found = zip(labels, wins, strict=True)
    return {label: np.flatnonzero(rows) for label, rows in found if rows.any() and label not in ignored}


def _shapes(path: Path, placement: Placement, warnings: Warnings) -> list[tuple[Shape, tuple[int, int]]]:
    """Each with the point of level 0 that it counts from."""
    every = read_shapes(path, "file")
    usable = [each for each in every if each.gives_label]
    if left := len(every) - len(usable):
        warnings.add(
            f"In {path}, lines, detections, heatmaps' tiles and shapes without a class are left out ({left:,})."
        )
    if not every:
        warnings.add(f"{path} has no annotations.")
    if not usable:
        return []
    corner = placement.qupath_origin or (0, 0)
    origin, doubts = origin_of(usable, corner, np.subtract(placement.size, corner).tolist(), str(path))
    warnings.add(*doubts)
    return [(each, origin) for each in usable]


def _area(shape: Shape) -> float:
    x, y = (shape.rings[0] - shape.rings[0][0]).T
    return abs(float(x @ np.roll(y, 1) - y @ np.roll(x, 1)))


def _paint(painted: NDArray[np.int32], index: int, shape: Shape, corners: NDArray[np.float64], side: float) -> None:
    """A point labels all of each patch that it is in."""
    low, high = shape.rings[0].min(axis=0), shape.rings[0].max(axis=0)
    near = np.flatnonzero(((corners <= high) & (corners + side > low)).all(axis=1))
    probes = (corners[near, None] + _PROBES * side).reshape(-1, 2)
    inside = np.full(len(probes), shape.kind == "Point")
    for ring in (each for each in shape.rings if len(each) > 2):
        inside ^= Outline(ring).contains_points(probes)
    painted[near] = np.where(inside.reshape(-1, len(_PROBES)), index, painted[near])
