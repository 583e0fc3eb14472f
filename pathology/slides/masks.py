"""A user's own regions: an image, or GeoJSON from QuPath."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image

from pathology.errors import SlideError
from pathology.slides.thumbnail import Thumbnail
from pathology.slides.tissue import Mask
from pathology.source import Point, Size
from pathology.sources.slide import Slide
from pathology.text import read_text

_SUBPIXEL_BITS = 4


def read_mask(path: Path, slide: Slide, thumbnail: Thumbnail) -> Mask:
    """At the thumbnail's size."""
    if path.suffix.lower() in (".geojson", ".json"):
        return _from_geojson(path, slide.scanned_origin, thumbnail)
    return _from_image(path, slide.size, thumbnail)


def _from_image(path: Path, slide_size: Size, thumbnail: Thumbnail) -> Mask:
    try:
        with Image.open(path) as image:
            inside = _marked(image)
    except Exception as error:  # decoders' errors have no common base
        raise SlideError(
            f"The mask {path} cannot be read as an image ({error}). Give an image or a .geojson file."
        ) from error
    height, width = inside.shape
    if abs(width / height * slide_size[1] / slide_size[0] - 1) > 0.02 + 1 / width + 1 / height:
        raise SlideError(
            f"The mask {path} is {width} x {height}, which is not the shape of the {slide_size[0]} x {slide_size[1]} "
            "slide. It must cover the whole slide, at any scale."
        )
    rows, columns = (
        ((np.arange(thumbnail.pixels.shape[axis]) + 0.5) * thumbnail.downsample[1 - axis] / slide_size[1 - axis] * side)
        .astype(int)
        .clip(0, side - 1)
        for axis, side in enumerate(inside.shape)
    )
    return np.asarray(inside[np.ix_(rows, columns)])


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


def _from_geojson(path: Path, origin: Point, thumbnail: Thumbnail) -> Mask:
    kept, ignored = np.zeros((2, *thumbnail.pixels.shape[:2]), np.uint8)
    try:
        polygons = list(_polygons(json.loads(read_text(path)), is_ignored=False))
        for rings, is_ignored in polygons:
            points = [
                ((np.array(ring, float)[:, :2] + origin) / thumbnail.downsample - 0.5) * 2**_SUBPIXEL_BITS
                for ring in rings
            ]
            cv2.fillPoly(
                ignored if is_ignored else kept,
                [np.rint(each).astype(np.int32) for each in points],
                1,
                shift=_SUBPIXEL_BITS,
            )
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError, cv2.error) as error:
        raise SlideError(f"The mask {path} is not GeoJSON ({error}). Export it from QuPath as GeoJSON.") from error
    if not polygons:
        raise SlideError(f"The mask {path} has no polygons. Points and lines enclose nothing.")
    return np.asarray(kept > ignored)


def _polygons(node: Any, is_ignored: bool) -> Iterator[tuple[Any, bool]]:
    """Each polygon's rings, and whether it has QuPath's class Ignore*."""
    if isinstance(node, list):
        for each in node:
            yield from _polygons(each, is_ignored)
    elif node and node["type"] == "Feature":
        label = (node.get("properties") or {}).get("classification")
        yield from _polygons(node["geometry"], (label.get("name") if isinstance(label, dict) else label) == "Ignore*")
    elif node and node["type"] in ("Polygon", "MultiPolygon"):
        for rings in [node["coordinates"]] if node["type"] == "Polygon" else node["coordinates"]:
            yield rings, is_ignored
    elif node:
        yield from _polygons(node.get("features") or node.get("geometries") or [], is_ignored)
