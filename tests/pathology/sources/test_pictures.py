import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from pathembed.pathology import colour
from pathembed.pathology.errors import ImageError, NotBrightFieldError, ProfileError
from pathembed.pathology.sources.picture.decoding import decode_image
from tests.support.client import saved
from tests.support.dicom import TISSUE, WIDE_GAMUT
from tests.support.slide_files import read, write_pages

PIXELS = TISSUE[:200, :260].copy()
PIXELS[:20] = 255
IMAGE = Image.fromarray(PIXELS)
DEEP = PIXELS.astype(np.uint16) * 257
MODES = {
    "PNG": ["RGB", "RGBA", "L", "LA", "P", "1"],
    "JPEG": ["RGB", "L", "CMYK"],
    "TIFF": ["RGB", "RGBA", "L", "LA", "P", "CMYK", "1"],
    "BMP": ["RGB", "L", "P"],
    "WEBP": ["RGB", "RGBA"],
    "JPEG2000": ["RGB", "RGBA", "L"],
}


def png_with_size(width, height):
    data, header = saved(IMAGE), b"IHDR" + struct.pack(">2I5B", width, height, 8, 2, 0, 0, 0)
    return data[:12] + header + zlib.crc32(header).to_bytes(4) + data[33:]


@pytest.mark.parametrize(("form", "mode"), [(form, mode) for form, modes in MODES.items() for mode in modes])
def test_formats_and_modes_decode_as_in_pillow(form, mode):
    data = saved(IMAGE.convert(mode), form)
    assert np.array_equal(decode_image(data).pixels, Image.open(io.BytesIO(data)).convert("RGB"))


def test_transparency_is_dropped_and_not_blended():
    see_through = np.dstack([PIXELS, np.zeros(PIXELS.shape[:2], np.uint8)])
    assert np.array_equal(decode_image(saved(see_through)).pixels, PIXELS)
    palette = IMAGE.quantize(16)
    assert np.array_equal(decode_image(saved(palette, transparency=bytes(16), bits=4)).pixels, palette.convert("RGB"))


@pytest.mark.parametrize(
    "data",
    [
        imagecodecs.png_encode(DEEP),
        imagecodecs.png_encode(np.dstack([DEEP, DEEP[..., :1]])),
        imagecodecs.jpeg2k_encode(DEEP, reversible=True),
        imagecodecs.jpeg2k_encode(DEEP >> 4, reversible=True, bitspersample=12),
        imagecodecs.tiff_encode(DEEP, photometric="rgb"),
        imagecodecs.tiff_encode(DEEP.transpose(2, 0, 1).copy(), photometric="rgb", planarconfig="separate"),
    ],
    ids=["png", "png with alpha", "jpeg 2000", "12-bit jpeg 2000", "tiff", "planar tiff"],
)
def test_deep_colour_keeps_its_top_bits(data):
    assert np.array_equal(decode_image(data).pixels, PIXELS)


@pytest.mark.parametrize("form", ["PNG", "TIFF"])
def test_deep_grey_is_refused_and_not_clipped_to_white(form):
    with pytest.raises(ImageError, match="Convert it to 8 bits"):
        decode_image(saved(DEEP[..., 0].copy(), form))


def test_exif_rotation_is_ignored():
    exif = Image.Exif()
    exif[274] = 6
    assert decode_image(saved(IMAGE, "JPEG", exif=exif)).size == IMAGE.size


@pytest.mark.parametrize("form", MODES)
def test_a_truncated_file_is_refused(form):
    data = saved(IMAGE, form)
    with pytest.raises(ImageError):
        decode_image(data[: len(data) * 3 // 4])


@pytest.mark.parametrize(
    "data", [png_with_size(260, 400), saved(IMAGE, "JPEG")[:5000] + b"\xff\xd9"], ids=["short png", "closed jpeg"]
)
def test_missing_pixels_are_not_made_up(data):
    with pytest.raises(ImageError, match="damaged"):
        decode_image(data)


def test_a_tiff_of_damaged_jpeg_strips():
    data = saved(IMAGE, "TIFF", compression="jpeg")
    assert np.array_equal(decode_image(data).pixels, Image.open(io.BytesIO(data)))
    with pytest.raises(ImageError, match="damaged"):
        decode_image(data[:1000] + b"\xff\xd9" + data[1002:])


@pytest.mark.parametrize("encode", [imagecodecs.png_encode, imagecodecs.tiff_encode])
def test_twelve_bits_stored_as_sixteen_are_not_read_as_black(encode):
    with pytest.raises(ImageError, match="at most 12"):
        decode_image(encode(DEEP >> 4))


DEEP_FILES = {
    "a.png": lambda path, samples: path.write_bytes(imagecodecs.png_encode(samples)),
    "a.jp2": lambda path, samples: path.write_bytes(imagecodecs.jpeg2k_encode(samples, reversible=True)),
    "turned.tif": lambda path, samples: write_pages(
        path, (samples[::-1, ::-1], {"tile": None, "extratags": [(274, "H", 1, 3)]})
    ),
}


@pytest.mark.parametrize("name", DEEP_FILES)
def test_a_slide_of_fourteen_bits_stored_as_sixteen_is_not_read_as_dark(tmp_path, name):
    DEEP_FILES[name](path := tmp_path / name, DEEP)
    assert np.array_equal(read(path), PIXELS)
    DEEP_FILES[name](path, DEEP >> 2)
    with pytest.raises(NotBrightFieldError, match="at most 14"):
        read(path)


def test_a_jpeg_with_harmless_oddities_is_read():
    data = saved(IMAGE, "JPEG")
    odd = data[:20] + b"\0\0\0" + data[20:] + b"trailer"
    assert np.array_equal(decode_image(odd).pixels, decode_image(data).pixels)


@pytest.mark.parametrize("side", [10_001, 90_000])
def test_a_small_file_that_claims_too_many_pixels(side):
    with pytest.raises(ImageError, match="limit of 100,000,000"):
        decode_image(png_with_size(side, side))


@pytest.mark.parametrize("form", ["PNG", "JPEG", "TIFF", "WEBP"])
def test_a_profile_of_megabytes_is_kept(form):
    profile = WIDE_GAMUT + bytes(12_000_000)
    assert decode_image(saved(IMAGE, form, icc_profile=profile)).profile() == profile


@pytest.mark.parametrize("profile", [b"junk", WIDE_GAMUT[:300]])
def test_a_junk_profile_matters_only_when_it_is_used(profile):
    picture = decode_image(saved(IMAGE, icc_profile=profile))
    assert np.array_equal(picture.pixels, PIXELS)
    with pytest.raises(ProfileError, match="damaged"):
        colour.conversion(picture.profile(), "SRGB")
