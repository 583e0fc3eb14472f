"""A user's own regions: an image, or GeoJSON from QuPath, TRIDENT or another tool."""

import contextlib
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from pathembed.pathology.errors import SlideError
from pathembed.pathology.geojson import SUFFIXES, Ring, origin_of, read_shapes
from pathembed.pathology.slides.tissue.morphology import Mask
from pathembed.pathology.slides.tissue.thumbnail import Thumbnail, first_pixel
from pathembed.pathology.source import Size, Window
from pathembed.pathology.sources.slide import Slide

_MOST_PIXELS = 170_000_000  # a little under what Pillow opens


def read_mask(path: Path, slide: Slide, thumbnail: Thumbnail) -> tuple[Mask, tuple[str, ...]]:
    """The mask at the thumbnail's size, and a warning if its place on the slide is a guess."""
    if path.suffix.lower() in SUFFIXES:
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
    polygons = [each for each in read_shapes(path, "mask") if each.kind == "Polygon"]
    if not polygons:
        raise SlideError(f"The mask {path} has no polygons. Points and lines enclose nothing.")
    size = slide.scanned_size or np.subtract(slide.size, slide.scanned_origin).tolist()
    origin, warnings = origin_of(polygons, slide.scanned_origin, size, f"the mask {path}")
    kept, ignored = np.zeros((2, *thumbnail.pixels.shape[:2]), bool)
    for each in polygons:
        _fill(ignored if each.is_ignored else kept, [(ring + origin) / thumbnail.downsample for ring in each.rings])
    return np.asarray(kept & ~ignored), warnings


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
