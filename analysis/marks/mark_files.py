"""The folder of marks: QuPath's GeoJSON for each slide, which `train --annotations` reads.

Each change reads the file again under a lock and replaces it whole, so neither a crash nor another writer loses a mark.
"""

import contextlib
import json
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pathembed.analysis.classifiers.classifier import class_colour
from pathembed.analysis.errors import AnalysisError
from pathembed.analysis.labels.examples import folded
from pathembed.analysis.placement import Placement
from pathembed.pathology.file_names import as_file_name
from pathembed.pathology.geojson import Shape, read_shapes
from pathembed.pathology.source import Point
from pathembed.pathology.whole_files import locked, write_whole

_VERSION = 1
_MOST_CLASSES, _LONGEST_NAME = 14, 60


class MarkFiles:
    """Methods raise PathologyError."""

    def __init__(self, out: Path) -> None:
        self.folder = out / "marks"
        self._classes = self.folder / ".classes.json"  # hidden, so that `train` passes it over

    def path(self, slide: str) -> Path:
        return self.folder / as_file_name(f"{slide}.geojson")

    def classes(self) -> list[str]:
        """In the order in which they were named, which gives their colours. Marks do not depend on this list."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            if (stored := json.loads(self._classes.read_bytes()))["version"] == _VERSION:
                return [str(each) for each in stored["classes"]]
        return []

    def add_class(self, name: str) -> str:
        """Gives its spelling, which is the earlier one if only case or spaces differ."""
        with self._changing():
            return self._added(name)

    def remove_class(self, name: str) -> None:
        with self._changing():
            self._save_classes([each for each in self.classes() if each != name])

    def mark(self, slide: str, placement: Placement, rows: Sequence[int], label: str | None) -> None:
        """With no label, the patches' marks are taken off. Other shapes in the file, such as QuPath's, are kept."""
        path, side = self.path(slide), round(placement.side)
        corners = np.unique(
            (placement.corners[list(rows)] - origin_of_marks(slide, placement)).round().astype(int), axis=0
        )
        with self._changing():
            features, squares = _read(path)
            # Marking replaces a patch's own square. Erasing also takes those of its overlapping neighbours.
            doomed = {
                id(feature)
                for feature, low, high in squares
                if (np.abs((low + high - side) / 2 - corners) <= (0.5 if label else (high - low) / 2)).all(axis=1).any()
            }
            features = [each for each in features if id(each) not in doomed]
            if label is not None:
                label = self._added(label)
                stated = {"name": label, "color": class_colour(self.classes().index(label))}
                features += [_square(x, y, side, stated) for x, y in corners.tolist()]
            if features:
                lines = ",\n".join(map(json.dumps, features))
                write_whole(path, f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}\n'.encode())
            else:
                path.unlink(missing_ok=True)

    def _added(self, name: str) -> str:
        name, classes = " ".join(unicodedata.normalize("NFC", name).split()), self.classes()
        if known := [each for each in classes if folded(each) == folded(name)]:
            return known[0]
        if not 0 < len(name) <= _LONGEST_NAME or not name.isprintable() or name == "Ignore*":
            raise AnalysisError(f"A class needs a name of 1 to {_LONGEST_NAME} characters, other than Ignore*.")
        if len(classes) >= _MOST_CLASSES:
            raise AnalysisError(f"There are colours for {_MOST_CLASSES} classes. Remove one first.")
        self._save_classes([*classes, name])
        return name

    def _save_classes(self, classes: list[str]) -> None:
        write_whole(self._classes, json.dumps({"version": _VERSION, "classes": classes}).encode())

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


def _read(path: Path) -> tuple[list[Any], list[tuple[Any, np.ndarray, np.ndarray]]]:
    """The file's features; and those that are one upright square, each with two corners."""
    if not path.exists():
        return [], []
    shapes = read_shapes(path, "file of marks")
    if any(not each.feature for each in shapes):
        raise AnalysisError(f"{path} has shapes that are no features, so it is kept as it is. Move it away.")
    features = list({id(each.feature): each.feature for each in shapes}.values())
    return features, [
        (each.feature, each.rings[0].min(axis=0), each.rings[0].max(axis=0)) for each in shapes if _is_square(each)
    ]


def _is_square(shape: Shape) -> bool:
    if shape.feature["geometry"]["type"] != "Polygon" or len(shape.rings) > 1 or len(ring := shape.rings[0]) != 5:
        return False
    width, height = np.ptp(ring, axis=0)
    return bool(width == height and (np.diff(ring, axis=0) == 0).any(axis=1).all())


def _square(x: int, y: int, side: int, classification: dict[str, Any]) -> dict[str, Any]:
    ring = [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]
    return {
        "type": "Feature",
        "geometry": {"type": "Polygon", "coordinates": [ring]},
        "properties": {"objectType": "annotation", "classification": classification},
    }
