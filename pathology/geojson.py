"""Shapes in GeoJSON from QuPath, TRIDENT or another tool, and the point that they count from.

Where a file has bounds, as MRXS and SCN do, QuPath shows only that scanned area and counts from its corner. Tools
that call OpenSlide themselves count from the corner of level 0. Neither says so in what it writes.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pathembed.pathology.errors import SlideError
from pathembed.pathology.source import Point
from pathembed.pathology.text_files import read_text

Ring = NDArray[np.float64]  # [N,2]: x and y

SUFFIXES = (".geojson", ".json")
IGNORED, WORKING_AREA = "Ignore*", "Region*"  # QuPath's own classes
PROBABILITY = "Probability: "  # before a class, in the measurements of a heatmap's tile
# A feature's kind is `objectType` since QuPath 0.4, `object_type` in 0.3, and its `id` before that.
_QUPATH_PROPERTIES = {"objectType", "object_type", "classification", "isLocked"}
_QUPATH_IDS = ("PathAnnotationObject", "PathDetectionObject", "PathTileObject", "PathCellObject")
_DETECTED = ("detection", "cell", "PathDetectionObject", "PathCellObject")
_TRIDENT_PROPERTY = "tissue_id"
_FARTHEST = 1e12  # pixels


@dataclass(frozen=True)
class Shape:
    kind: str  # Polygon, Point or LineString
    rings: list[Ring]  # a polygon's outline, then its holes; or the positions
    feature: dict[str, Any]  # empty for a bare geometry
    properties: dict[str, Any]

    @property
    def label(self) -> str:
        """Its class. A derived one has several names."""
        stated = next((self.properties[key] for key in ("classification", "label") if key in self.properties), None)
        stated = stated.get("name") or stated.get("names") if isinstance(stated, dict) else stated
        return ": ".join(map(str, stated)) if isinstance(stated, list) else "" if stated is None else str(stated)

    @property
    def is_ignored(self) -> bool:
        return self.label == IGNORED

    @property
    def is_detected(self) -> bool:
        kinds = self.properties.get("objectType"), self.properties.get("object_type"), self.feature.get("id")
        return any(each in _DETECTED for each in kinds)

    @property
    def is_predicted(self) -> bool:
        """Whether it is a tile of a heatmap, which QuPath exports again with what was drawn over it."""
        return self.properties.get("objectType") == "tile" and PROBABILITY in str(self.properties.get("measurements"))

    @property
    def gives_label(self) -> bool:
        """Whether someone drew it to say what the tissue under it is."""
        is_drawn = self.kind != "LineString" and not self.is_detected and not self.is_predicted
        return is_drawn and self.label.strip() not in ("", WORKING_AREA)

    @property
    def is_qupaths(self) -> bool:
        return bool(_QUPATH_PROPERTIES & self.properties.keys()) or self.feature.get("id") in _QUPATH_IDS


def read_shapes(path: Path, role: str) -> list[Shape]:
    """`role` is what messages call the file."""
    try:
        return list(_shapes(json.loads(read_text(path)), {}))
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError, RecursionError) as error:
        raise SlideError(f"The {role} {path} is not GeoJSON ({error}). Export it from QuPath as GeoJSON.") from error


def _shapes(node: Any, feature: dict[str, Any]) -> Iterator[Shape]:
    if isinstance(node, list):
        for each in node:
            yield from _shapes(each, feature)
    elif node and node["type"] == "Feature":
        yield from _shapes(node["geometry"], node)
    elif node and (kind := node["type"].removeprefix("Multi")) in ("Polygon", "Point", "LineString"):
        for part in [node["coordinates"]] if node["type"] == kind else node["coordinates"]:
            listed = part if kind == "Polygon" else [part] if kind == "LineString" else [[part] if part else []]
            if rings := [_ring(each) for each in listed if each]:
                yield Shape(kind, rings, feature, dict(feature.get("properties") or {}))
    elif node:
        yield from _shapes(node.get("features") or node.get("geometries") or [], feature)


def _ring(positions: Any) -> Ring:
    ring = np.array(positions, float)[:, [0, 1]]
    if ring.ndim != 2 or not (np.abs(ring) < _FARTHEST).all():
        raise ValueError("a position is not a pair of pixel coordinates")
    return ring


def origin_of(
    shapes: Sequence[Shape], corner: Point, size: Sequence[float], what: str
) -> tuple[Point, tuple[str, ...]]:
    """The point of level 0 that the shapes count from, given the scanned area; and a warning if that is a guess."""
    if corner == (0, 0) or any(each.is_qupaths for each in shapes):
        return corner, ()
    if any(_TRIDENT_PROPERTY in each.properties for each in shapes):
        return (0, 0), ()

    # Nobody draws where nothing was scanned. If that does not decide, a file that is not QuPath's is not shifted.
    points = np.concatenate([each.rings[0] for each in shapes])
    shifted, unshifted = (((each >= 0) & (each <= size)).all(axis=1).sum() for each in (points, points - corner))
    origin, name = (corner, "the scanned area") if shifted > unshifted else ((0, 0), "the whole slide")
    return origin, (
        f"The origin of {what} is unknown, and this slide's scanned area starts at {corner}. It was counted "
        f"from the corner of {name}; check the preview. To settle it, give a feature the property "
        f'"objectType" for the scanned area, or "{_TRIDENT_PROPERTY}" for the whole slide.',
    )
