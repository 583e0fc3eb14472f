"""The folder of marks: QuPath's GeoJSON for each slide, which `train --annotations` reads.

Each change reads the file again under a lock and replaces it whole, so neither a crash nor another writer loses a mark.
"""

import contextlib
import json
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pathembed.analysis.classifiers.classifier import class_colour
from pathembed.analysis.errors import AnalysisError
from pathembed.analysis.labels.examples import folded
from pathembed.analysis.placement import Placement
from pathembed.pathology.file_names import as_file_name
from pathembed.pathology.geojson import IGNORED, WORKING_AREA, Shape, read_shapes
from pathembed.pathology.source import Point
from pathembed.pathology.whole_files import locked, write_whole

_VERSION = 1
_MOST_CLASSES, _LONGEST_NAME = 14, 60
_CLASSES = ".classes.json"  # hidden, so that `train` passes it over
_OUR_PROPERTIES = {"objectType", "classification"}


def named_classes(folder: Path) -> list[str]:
    """In the order in which they were named, which gives their colours. Marks do not depend on this list."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        if (stored := json.loads((folder / _CLASSES).read_bytes()))["version"] == _VERSION:
            return [str(each) for each in stored["classes"]]
    return []


class MarkFiles:
    """Methods raise PathologyError."""

    def __init__(self, out: Path) -> None:
        self.folder = out / "marks"

    def path(self, slide: str) -> Path:
        return self.folder / as_file_name(f"{slide}.geojson")

    def classes(self) -> list[str]:
        return named_classes(self.folder)

    def add_class(self, name: str) -> str:
        """Gives its spelling, which is the earlier one if only case or spaces differ."""
        with self._changing():
            return self._added(name)

    def remove_class(self, name: str) -> None:
        with self._changing():
            self._save_classes([each for each in self.classes() if each != name])

    def rename_class(self, name: str, new_name: str, slides: Iterable[str]) -> str:
        """In the files of all these slides, and gives the new spelling. After a crash, the same call finishes it."""
        with self._changing():
            new_name, classes = _spelling(new_name), self.classes()
            if any(folded(each) == folded(new_name) != folded(name) for each in classes):
                raise AnalysisError(f"There is a class named {new_name} already. Choose another name.")
            at = next((at for at, each in enumerate(classes) if folded(each) == folded(name)), len(classes))
            classes[at : at + 1] = [new_name]
            files = {path: _read(path) for path in map(self.path, slides)}  # a damaged one stops it before any changes
            for path, shapes in files.items():
                if renamed := [each for each in shapes if folded(each.label) == folded(name)]:
                    for each in renamed:
                        each.feature["properties"]["classification"] = _classification(new_name, classes)
                    _write(path, [each.feature for each in shapes])
            self._save_classes(classes)
            return new_name

    def put_first(self, names: Sequence[str]) -> None:
        """So that these have the colours that a classifier with them has."""
        with self._changing():
            self._save_classes([*names, *(each for each in self.classes() if folded(each) not in map(folded, names))])

    def mark(self, slide: str, placement: Placement, rows: Sequence[int], label: str | None) -> None:
        """With no label, the patches' marks are taken off. Other shapes in the file, such as QuPath's, are kept."""
        path, side = self.path(slide), round(placement.side)
        corners = np.unique(
            (placement.corners[list(rows)] - origin_of_marks(slide, placement)).round().astype(int), axis=0
        )
        with self._changing():
            centres, is_erasing = corners + side / 2, label is None
            features = [
                each.feature for each in _read(path) if not (_is_mark(each, side) and _goes(each, centres, is_erasing))
            ]
            if label is not None:
                stated = _classification(self._added(label), self.classes())
                features += [_square(x, y, side, stated) for x, y in corners.tolist()]
            _write(path, features)

    def _added(self, name: str) -> str:
        classes = self.classes()
        if known := [each for each in classes if folded(each) == folded(name)]:
            return known[0]
        name = _spelling(name)
        if len(classes) >= _MOST_CLASSES:
            raise AnalysisError(f"There are colours for {_MOST_CLASSES} classes. Remove one first.")
        self._save_classes([*classes, name])
        return name

    def _save_classes(self, classes: list[str]) -> None:
        write_whole(self.folder / _CLASSES, json.dumps({"version": _VERSION, "classes": classes}).encode())

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        try:
            self.folder.mkdir(exist_ok=True)
            with locked(self.folder / ".lock"):
                yield
        except OSError as error:
            raise AnalysisError(
                f"Marks cannot be saved in {self.folder}: {error.strerror}. "
                "Make the folder writable, or open a copy of it."
            ) from error


def origin_of_marks(slide: str, placement: Placement) -> Point:
    if not placement.qupath_origin:
        raise AnalysisError(
            f"The features of {slide} have places in microns alone, so marks need the slide. "
            "Say where the slides are with --slides."
        )
    return placement.qupath_origin


def _spelling(name: str) -> str:
    name = " ".join(unicodedata.normalize("NFC", name).split())
    if not 0 < len(name) <= _LONGEST_NAME or not name.isprintable():
        raise AnalysisError(f"A class needs a name of 1 to {_LONGEST_NAME} characters.")
    if name in (IGNORED, WORKING_AREA):
        raise AnalysisError(f"{name} is QuPath's name for an area that gives no label. Choose another.")
    return name


def _classification(name: str, classes: list[str]) -> dict[str, Any]:
    return {"name": name, "color": class_colour(classes.index(name))}


def _read(path: Path) -> list[Shape]:
    shapes = read_shapes(path, "file of marks") if path.exists() else []
    if any(not each.feature for each in shapes):
        raise AnalysisError(f"{path} has shapes that are no features, so it is kept as it is. Move it away.")
    return shapes


def _write(path: Path, features: list[dict[str, Any]]) -> None:
    """A feature of several shapes may be listed for each."""
    if lines := ",\n".join(map(json.dumps, {id(each): each for each in features}.values())):
        write_whole(path, f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}\n'.encode())
    else:
        path.unlink(missing_ok=True)


def _is_mark(shape: Shape, side: int) -> bool:
    """An upright square with a class: of a patch's size, or of another and still as we wrote it. QuPath adds an id."""
    if shape.feature["geometry"]["type"] != "Polygon" or len(shape.rings) > 1 or len(ring := shape.rings[0]) != 5:
        return False
    width, height = np.ptp(ring, axis=0)
    is_square = width == height and (np.diff(ring, axis=0) == 0).any(axis=1).all()
    is_untouched = "id" not in shape.feature and shape.properties.keys() == _OUR_PROPERTIES
    return bool(is_square and shape.gives_label and (width == side or is_untouched))


def _goes(mark: Shape, centres: NDArray[np.float64], is_erasing: bool) -> bool:
    """Marking replaces a patch's own square. Erasing also takes those of its overlapping neighbours."""
    low, high = mark.rings[0].min(axis=0), mark.rings[0].max(axis=0)
    reach = (high - low) / 2 if is_erasing else 0.5
    return bool((np.abs((low + high) / 2 - centres) <= reach).all(axis=1).any())


def _square(x: int, y: int, side: int, classification: dict[str, Any]) -> dict[str, Any]:
    ring = [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]
    return {
        "type": "Feature",
        "geometry": {"type": "Polygon", "coordinates": [ring]},
        "properties": {"objectType": "annotation", "classification": classification},
    }
