"""A plain picture as a slide of one level, read whole."""

import contextlib
from collections.abc import Iterator

from PIL import Image

from pathembed.pathology.errors import ImageError, SlideError
from pathembed.pathology.source import Size
from pathembed.pathology.sources.bright_field import require_bright
from pathembed.pathology.sources.picture.decoding import DEFAULT_MAX_PIXELS, FORMATS, decode_image
from pathembed.pathology.sources.picture.source import Picture
from pathembed.pathology.sources.scale import Scale, microns, stated, with_scale
from pathembed.pathology.sources.slide import Contents, Scene, Slide, SlideLevel
from pathembed.pathology.storage.paths import StoragePath

TO_TILED_TIFF = "Convert it with libvips: vips tiffsave IN OUT.tif --tile --pyramid"
_MOST_BYTES = 1_000_000_000
_CLIPPED_DPI = 65_535  # the most that a JPEG file can state


def picture_contents(place: StoragePath) -> Contents:
    @contextlib.contextmanager
    def open_plane(_: int) -> Iterator[Slide]:
        size, scale = picture_header(place) or ((0, 0), None)
        if not fits_in_memory(size):
            raise _too_large(place)
        yield with_scale(Slide([SlideLevel(read_picture(place), (1, 1))], None), scale)

    return Contents("picture", "Pillow", [Scene((place,), open_plane)])


def fits_in_memory(size: Size) -> bool:
    return size[0] * size[1] <= DEFAULT_MAX_PIXELS


def read_picture(place: StoragePath, oddity: str | None = None) -> Picture:
    """`oddity` is what is rare about the file, so that a failure is not put down to damage."""
    if place.size > _MOST_BYTES:
        raise _too_large(place)
    try:
        picture = decode_image(place.read(), transparent_is_white=True)
    except ImageError as error:
        if not oddity:
            raise
        raise SlideError(f"{place.name} has {oddity}, and Pillow could not read it. {TO_TILED_TIFF}") from error
    require_bright(picture, picture.is_deep, is_split=False)
    return picture


def _too_large(place: StoragePath) -> SlideError:
    return SlideError(
        f"{place.name} has no tiles, and claims too much to be read whole: over {DEFAULT_MAX_PIXELS:,} pixels. "
        + TO_TILED_TIFF
    )


def picture_header(place: StoragePath) -> tuple[Size, Scale | None] | None:
    """Its size, and the scale that it states. None if the header cannot be read."""
    try:
        with Image.open(place.open(), formats=FORMATS) as image:  # type: ignore[arg-type]
            size, dpi = image.size, [float(each) for each in image.info.get("dpi", (0, 0))]
    except Image.DecompressionBombError as error:
        raise _too_large(place) from error
    except Exception:  # decoders' errors have no common base, and decoding will name the cause
        return None
    across, down = (microns(1 / each, "inch") if each and each != _CLIPPED_DPI else None for each in dpi)
    return size, stated(across, down, "its resolution")
