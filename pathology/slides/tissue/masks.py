"""A user's own regions: an image, or GeoJSON from QuPath, TRIDENT or another tool.

Where a file has bounds, as MRXS and SCN do, QuPath shows only that scanned area and counts from its corner. Tools
that call OpenSlide themselves count from the corner of level 0. Neither says so in what it writes.
"""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from pathembed.pathology.errors import SlideError
from pathembed.pathology.slides.tissue.morphology import Mask
from pathembed.pathology.slides.tissue.thumbnail import Thumbnail, first_pixel
from pathembed.pathology.source import Point, Size, Window
from pathembed.pathology.sources.slide import Slide
from pathembed.pathology.text_files import read_text

Ring = NDArray[np.float64]  # [N,2]: x and y

# A feature's kind is `objectType` since QuPath 0.4, `object_type` in 0.3, and its `id` before that.
_QUPATH_PROPERTIES = {"objectType", "object_type", "classification", "isLocked"}
_QUPATH_IDS = ("PathAnnotationObject", "PathDetectionObject", "PathTileObject", "PathCellObject")
_TRIDENT_PROPERTY = "tissue_id"
_MOST_PIXELS = 170_000_000  # a little under what Pillow opens
_FARTHEST = 1e12  # pixels


@dataclass(frozen=True)
class _Polygon:
    rings: list[Ring]  # the outline, then its holes
    feature: dict[str, Any]  # empty for a bare geometry
    properties: dict[str, Any]

    @property
    def is_ignored(self) -> bool:
        label = self.properties.get("classification")
        return (label.get("name") if isinstance(label, dict) else label) == "Ignore*"

    @property
    def is_qupaths(self) -> bool:
        return bool(_QUPATH_PROPERTIES & self.properties.keys()) or self.feature.get("id") in _QUPATH_IDS


def read_mask(path: Path, slide: Slide, thumbnail: Thumbnail) -> tuple[Mask, tuple[str, ...]]:
    """The mask at the thumbnail's size, and a warning if its place on the slide is a guess."""
    if path.suffix.lower() in (".geojson", ".json"):
        return _from_geojson(path, slide, thumbnail)
    return _from_image(path, slide, thumbnail)


def _from_image(path: Path, slide: Slide, thumbnail: Thumbnail) -> tuple[Mask, tuple[str, ...]]:
    try:
        with _opened(path, thumbnail.pixels.shape[1]) as image:
            inside = _marked(image)
    except Exception as error:  # decoders' errors have no common base
        raise SlideError(
            f"The mask {path} cannot be read as an image ({error}). Give an image or a .geojson file."
        ) from error
    area, warnings = _area_shown(path, (inside.shape[1], inside.shape[0]), slide)

    def under_centres(axis: int) -> tuple[NDArray[np.int64], Mask]:
        centres = (np.arange(thumbnail.pixels.shape[1 - axis]) + 0.5) * thumbnail.downsample[axis]
        side = inside.shape[1 - axis]
        indices = np.floor((centres - area[axis]) / area[2 + axis] * side).astype(np.int64)
        return indices.clip(0, side - 1), (indices >= 0) & (indices < side)

    (columns, has_column), (rows, has_row) = under_centres(0), under_centres(1)
    return np.asarray(inside[np.ix_(rows, columns)] & has_row[:, None] & has_column), warnings


def _opened(path: Path, wanted_width: int) -> Image.Image:
    """A mask as large as its slide, as slide2vec's are, is read from a smaller level of its pyramid."""
    with contextlib.suppress(tifffile.TiffFileError), tifffile.TiffFile(path) as file:
        if (series := file.series[0]).keyframe.imagewidth * series.keyframe.imagelength > _MOST_PIXELS:
            level = [series, *(each for each in series.levels if each.keyframe.imagewidth >= wanted_width)][-1]
            if level.keyframe.imagewidth * level.keyframe.imagelength <= _MOST_PIXELS:
                return Image.fromarray(level.asarray())
    return Image.open(path)


def _area_shown(path: Path, size: Size, slide: Slide) -> tuple[Window, tuple[str, ...]]:
    """All of level 0 or the scanned area, whichever has the image's shape."""
    width, height = size
    whole = Window(0, 0, *slide.size)
    scanned = Window(*slide.scanned_origin, *slide.scanned_size) if slide.scanned_size else whole

    def misfit(area: Window) -> float:
        """Beyond what rounding the image's sides explains."""
        return abs(width / height * area.height / area.width - 1) - 1 / width - 1 / height

    areas = list(dict.fromkeys([whole, scanned]))
    fitting = (
        [each for each in areas if each[2:] == size]
        or [each for each in areas if misfit(each) <= 0]
        or [each for each in areas if misfit(each) <= 0.02]
    )
    if not fitting:
        other = f", or its {scanned.width} x {scanned.height} scanned area" if scanned != whole else ""
        raise SlideError(
            f"The mask {path} is {width} x {height}, which is not the shape of the {whole.width} x {whole.height} "
            f"slide. It must cover the whole slide{other}, at any scale."
        )
    if len(fitting) == 1:
        return fitting[0], ()
    return whole, (
        f"The origin of the mask {path} is unknown: it has the shape of both the whole slide and its scanned area. "
        "It was laid over the whole slide. If it is from QuPath, export GeoJSON instead.",
    )


def _marked(image: Image.Image) -> Mask:
    """Anything but the background: transparent and black, or else label 0 or white behind coloured regions."""
    if image.mode.startswith(("I", "F")):
        return np.asarray(np.asarray(image) != 0)
    colours, slack = np.asarray(image.convert("RGBA")), 127 if image.format == "JPEG" else 0
    opaque, lightest, darkest = colours[..., 3] > 0, colours[..., :3].max(axis=2), colours[..., :3].min(axis=2)
    marked = opaque & (lightest > slack)
    if not marked.any() and not opaque.all():  # black shapes on nothing
        return np.asarray(opaque)
    if marked.all() and (lightest != darkest).any():
        if image.mode == "P":
            return np.asarray(np.asarray(image) != 0)
        return np.asarray(darkest < 255 - slack // 4)
    return np.asarray(marked)


def _from_geojson(path: Path, slide: Slide, thumbnail: Thumbnail) -> tuple[Mask, tuple[str, ...]]:
    try:
        polygons = list(_polygons(json.loads(read_text(path)), {}))
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError, RecursionError) as error:
        raise SlideError(f"The mask {path} is not GeoJSON ({error}). Export it from QuPath as GeoJSON.") from error
    if not polygons:
        raise SlideError(f"The mask {path} has no polygons. Points and lines enclose nothing.")
    origin, warnings = _origin(path, polygons, slide)
    kept, ignored = np.zeros((2, *thumbnail.pixels.shape[:2]), bool)
    for each in polygons:
        _fill(ignored if each.is_ignored else kept, [(ring + origin) / thumbnail.downsample for ring in each.rings])
    return np.asarray(kept & ~ignored), warnings


def _polygons(node: Any, feature: dict[str, Any]) -> Iterator[_Polygon]:
    if isinstance(node, list):
        for each in node:
            yield from _polygons(each, feature)
    elif node and node["type"] == "Feature":
        yield from _polygons(node["geometry"], node)
    elif node and node["type"] in ("Polygon", "MultiPolygon"):
        for listed in [node["coordinates"]] if node["type"] == "Polygon" else node["coordinates"]:
            if rings := [_ring(each) for each in listed if each]:
                yield _Polygon(rings, feature, dict(feature.get("properties") or {}))
    elif node:
        yield from _polygons(node.get("features") or node.get("geometries") or [], feature)


def _ring(positions: Any) -> Ring:
    ring = np.array(positions, float)[:, [0, 1]]
    if ring.ndim != 2 or not (np.abs(ring) < _FARTHEST).all():
        raise ValueError("a position is not a pair of pixel coordinates")
    return ring


def _origin(path: Path, polygons: list[_Polygon], slide: Slide) -> tuple[Point, tuple[str, ...]]:
    """The point of level 0 that the file counts from."""
    corner = slide.scanned_origin
    if corner == (0, 0) or any(each.is_qupaths for each in polygons):
        return corner, ()
    if any(_TRIDENT_PROPERTY in each.properties for each in polygons):
        return (0, 0), ()

    # Nobody draws where nothing was scanned. If that does not decide, a file that is not QuPath's is not shifted.
    points = np.concatenate([each.rings[0] for each in polygons])
    size = slide.scanned_size or np.subtract(slide.size, corner)
    shifted, unshifted = (((each >= 0) & (each <= size)).all(axis=1).sum() for each in (points, points - corner))
    origin, name = (corner, "the scanned area") if shifted > unshifted else ((0, 0), "the whole slide")
    return origin, (
        f"The origin of the mask {path} is unknown, and this slide's scanned area starts at {corner}. It was counted "
        f"from the corner of {name}; check the preview. To settle it, give a feature the property "
        f'"objectType" for the scanned area, or "{_TRIDENT_PROPERTY}" for the whole slide.',
    )


def _fill(mask: Mask, rings: list[Ring]) -> None:
    """Adds the pixels whose centres are inside an odd number of rings.

    cv2.fillPoly also paints every pixel that an edge touches. That reaches into the patches next to a region, narrows
    holes, and overflows on far coordinates.
    """
    starts, stops = np.concatenate(rings), np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])
    first, last = (first_pixel(ends(starts[:, 1], stops[:, 1])).clip(0, len(mask)) for ends in (np.minimum, np.maximum))
    counts = last - first
    edges = np.repeat(np.arange(len(starts)), counts)  # an entry for each row that an edge crosses
    if not len(edges):
        return
    rows = np.arange(len(edges)) + (first - (counts.cumsum() - counts))[edges]
    (x0, y0), (x1, y1) = starts[edges].T, stops[edges].T
    columns = first_pixel(x0 + (rows + 0.5 - y0) / (y1 - y0) * (x1 - x0)).clip(0, mask.shape[1])
    top, bottom, left, right = rows.min(), rows.max() + 1, columns.min(), columns.max()
    crossings = np.zeros((bottom - top, right + 1 - left), bool)
    np.logical_xor.at(crossings, (rows - top, columns - left), True)
    mask[top:bottom, left:right] |= np.logical_xor.accumulate(crossings, axis=1)[:, :-1]
