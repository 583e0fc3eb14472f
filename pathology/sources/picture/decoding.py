"""Decodes image files to 8-bit RGB.

Pillow does the work, as in Google's server. Other decoders step in where it is silently wrong: it makes up
the missing part of a short PNG or a damaged JPEG, turns white to black in 16-bit JPEG 2000, and scrambles
16-bit planar TIFF.
"""

import contextlib
import io
import threading
import warnings
from collections.abc import Iterator

import imagecodecs
import numpy as np
from PIL import Image, PngImagePlugin, TiffImagePlugin, UnidentifiedImageError

from pathembed.dicom_io.codecs import jpeg, jpeg2000
from pathembed.net.policy import StorePolicy
from pathembed.pathology.errors import ImageError
from pathembed.pathology.source import Pixels
from pathembed.pathology.sources.picture.source import Picture
from pathembed.pathology.sources.samples_to_rgb import on_white, to_rgb

DEFAULT_MAX_PIXELS = StorePolicy.max_frame_pixels  # one flag limits both
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".jp2", ".j2k")

FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "JPEG2000", "GIF")
_GREY_MODES = ("1", "L", "LA")
_MEASURING = threading.Semaphore(2)  # opening a PNG unpacks its profile and its texts

# Scanners' profiles reach 12 MB, and Pillow refuses a PNG whose profile unpacks to more than 1 MB.
PngImagePlugin.MAX_TEXT_CHUNK = max(PngImagePlugin.MAX_TEXT_CHUNK, 64 << 20)
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)  # the caller's limit applies instead


def decode_image(data: bytes, max_pixels: int = DEFAULT_MAX_PIXELS, transparent_is_white: bool = False) -> Picture:
    """The first page. By default alpha is dropped, as Google's server drops it."""
    with _opened(data, max_pixels) as image:
        is_grey = image.mode in _GREY_MODES
        pixels = _pixels(image, data, transparent_is_white)
        is_deep = _depth(image, data) == 16
        if is_deep and pixels.max() < 16:
            raise ImageError(
                "The image has 16 bits a sample but uses at most 12, so it would read as black. Convert it to 8."
            )
        return Picture(pixels, None if is_grey else _profile(image), is_deep)


def pillow_pixels(image: Image.Image) -> Pixels:
    """Of an image that a caller made or opened. What is transparent is white."""
    _require_known_range(image)
    try:
        image.load()
        if image.mode == "La":  # which Pillow converts to nothing else
            image = image.convert("LA")
        if image.has_transparency_data:
            return to_rgb(on_white(np.asarray(image.convert("RGBA"))))
        return np.asarray(image if image.mode == "RGB" else image.convert("RGB"))
    except Exception as error:  # decoders' errors have no common base
        raise ImageError(f"The image is closed, cut off or damaged: {error!r}. Give its path instead.") from error


def measure_image(data: bytes, max_pixels: int) -> tuple[int, int]:
    """From the header alone: its pixels, and about the most bytes that decoding it takes."""
    with _MEASURING, _opened(data, max_pixels) as image:
        is_heavy = image.format in ("JPEG2000", "WEBP") or _depth(image, data) > 8
        attached = sum(len(each) for each in image.info.values() if isinstance(each, bytes | str))
        return image.width * image.height, image.width * image.height * (20 if is_heavy else 11) + 3 * attached


@contextlib.contextmanager
def _opened(data: bytes, max_pixels: int) -> Iterator[Image.Image]:
    try:
        with Image.open(io.BytesIO(data), formats=FORMATS) as image:
            _require_readable(image, max_pixels)
            yield image
    except ImageError:
        raise
    except UnidentifiedImageError as error:
        raise ImageError(
            f"The {len(data):,} bytes are not an 8-bit or 16-bit PNG, JPEG, TIFF, BMP, WebP or JPEG 2000 file. "
            "Send the whole file, in one of these formats."
        ) from error
    except Image.DecompressionBombError as error:
        raise _too_large("far more", max_pixels) from error
    except Exception as error:  # decoders' errors have no common base
        raise ImageError(
            f"The image is cut off or damaged: {error}. Save it again, and send the whole file."
        ) from error


def _too_large(pixels: str, limit: int) -> ImageError:
    return ImageError(
        f"The image claims {pixels} pixels than the limit of {limit:,} (the service's --max-image-pixels). "
        "Crop it, or store it as DICOM."
    )


def _require_readable(image: Image.Image, max_pixels: int) -> None:
    if image.width * image.height > max_pixels:
        raise _too_large(f"{image.width} x {image.height}, more", max_pixels)
    _require_known_range(image)


def _require_known_range(image: Image.Image) -> None:
    if image.mode.startswith(("I", "F")):
        raise ImageError(
            "The image is grey with more than 8 bits, and does not say which values are black and white. "
            "Convert it to 8 bits (uint8)."
        )


def _profile(image: Image.Image) -> bytes | None:
    profile = image.info.get("icc_profile", b"")
    if profile is None:  # Pillow's sign of a profile that it could not unpack; that must not pass for having none
        return b"damaged"
    return profile if isinstance(profile, bytes) and profile else None


def _pixels(image: Image.Image, data: bytes, transparent_is_white: bool) -> Pixels:
    def finish(samples: np.ndarray, bits: int | None = None) -> Pixels:
        return np.ascontiguousarray(to_rgb(on_white(samples) if transparent_is_white else samples, bits))

    if image.format == "PNG":
        return finish(imagecodecs.png_decode(data))
    if image.format in ("JPEG", "MPO"):
        jpeg.require_intact(data)
    if image.format == "JPEG2000" and (header := jpeg2000.read_header(data)).bits > 8:
        if header.signed or image.mode not in ("RGB", "RGBA"):
            raise ImageError(
                f"The image has signed or {image.mode} samples of {header.bits} bits. Convert it to 8 bits."
            )
        return finish(imagecodecs.jpeg2k_decode(data, planar=False), header.bits)
    if isinstance(image, TiffImagePlugin.TiffImageFile) and _is_deep_and_planar(image):
        return finish(np.moveaxis(imagecodecs.tiff_decode(data), 0, -1))
    if isinstance(image, TiffImagePlugin.TiffImageFile) and image.info.get("compression") == "jpeg":
        _require_intact_jpegs(image, data)
    if transparent_is_white and image.has_transparency_data:
        return finish(np.asarray(image.convert("RGBA")))
    image.info.pop("transparency", None)
    return np.asarray(image if image.mode == "RGB" else image.convert("RGB"))


def _depth(image: Image.Image, data: bytes) -> int:
    if isinstance(image, TiffImagePlugin.TiffImageFile):
        return int(max(image.tag_v2.get(TiffImagePlugin.BITSPERSAMPLE, (1,))))
    return data[24] if image.format == "PNG" else jpeg2000.read_header(data).bits if image.format == "JPEG2000" else 8


def _require_intact_jpegs(image: TiffImagePlugin.TiffImageFile, data: bytes) -> None:
    tags = image.tag_v2
    offsets = tags.get(TiffImagePlugin.TILEOFFSETS) or tags[TiffImagePlugin.STRIPOFFSETS]
    sizes = tags.get(TiffImagePlugin.TILEBYTECOUNTS) or tags[TiffImagePlugin.STRIPBYTECOUNTS]
    start = tags.get(TiffImagePlugin.JPEGTABLES, b"\xff\xd8\xff\xd9").rstrip(b"\0")[:-2]  # the tables that all share
    for offset, size in zip(offsets, sizes, strict=True):
        jpeg.require_intact(start + data[offset + 2 : offset + size])


def _is_deep_and_planar(image: TiffImagePlugin.TiffImageFile) -> bool:
    tags = image.tag_v2
    is_planar = tags.get(TiffImagePlugin.PLANAR_CONFIGURATION) == 2
    return is_planar and image.mode in ("RGB", "RGBA") and tags[TiffImagePlugin.BITSPERSAMPLE][0] == 16
