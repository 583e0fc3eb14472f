"""Frames in every codec, and image files."""

import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from pathembed.dicom_io.codecs import syntaxes
from pathembed.dicom_io.codecs.frames import Frame, FrameLayout, decode_frame
from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.instance import Instance
from pathembed.pathology.errors import ImageError
from pathembed.pathology.sources.picture.decoding import decode_image
from tests.dicom_io.codecs.test_frames import FORMS
from tests.fuzz.mutations import mutated_bytes
from tests.fuzz.rounds import fuzz
from tests.pathology.sources.test_pictures import MODES
from tests.support.client import saved
from tests.support.dicom import TISSUE, as_jpeg, slide

WIDTH, HEIGHT = 32, 24
WINDOW = np.s_[200 : 200 + HEIGHT, 300 : 300 + WIDTH]
MARKERS = [b"\xff" + bytes([each]) for each in b"\x00\xc0\xc2\xc4\xd0\xd8\xd9\xda\xdd\xf7\xf8\x51\x52\x90\x93"]


def with_zeroed_scan_parameters(tile):
    """As some scanners write, and libjpeg warns of."""
    data = as_jpeg(tile)
    end = data.index(b"\xff\xda") + 14
    return data[: end - 3] + bytes(3) + data[end:]


def with_rare_subsampling(tile):
    """Luma sampled 3 x 1, which TurboJPEG has no name for. The blocks are those of a grey picture, regrouped."""
    height, width = tile.shape[:2]
    blocks = -(-width // 24) * -(-height // 8) * 5
    data = imagecodecs.jpeg8_encode(np.resize(tile[..., 1], (8, 8 * blocks)))
    frame, scan = data.index(b"\xff\xc0"), data.index(b"\xff\xda")
    sizes = b"\xff\xc0\0\x11\x08" + height.to_bytes(2) + width.to_bytes(2) + b"\3\1\x31\0\2\x11\0\3\x11\0"
    components = b"\xff\xda\0\x0c\3\1\0\2\0\3\0\0\x3f\0"
    return data[:frame] + sizes + data[frame + 13 : scan] + components + data[scan + 10 :]


ODD_JPEGS = {"zeroed scan parameters": with_zeroed_scan_parameters, "rare subsampling": with_rare_subsampling}
CODECS = {
    "native": ["implicit", "planar ybr", "ybr 422", "deflated frames"],
    "jpeg": ["jpeg", "subsampled tagged rgb", "adobe rgb tagged ybr", "unmarked rgb"],
    "odd jpeg": list(ODD_JPEGS),
    "jpeg-ls": ["jpeg-ls"],
    "jpeg 2000": ["j2k rct", "j2k ybr", "jp2 sycc"],
    "htj2k": ["htj2k"],
    "jpeg xl": ["xl lossless", "xl from jpeg", "xl lossy"],
    "rle": ["rle"],
}


def frame_in(form):
    pixels, encode, syntax, photometric, planar, _ = FORMS.get(form) or (TISSUE, ODD_JPEGS[form], *FORMS["jpeg"][2:])
    tile = pixels[WINDOW].copy()
    tags = {"PhotometricInterpretation": photometric, "PlanarConfiguration": planar}
    layout = FrameLayout(Instance(slide(tile, encode, syntax, (WIDTH, HEIGHT), **tags)))
    return bytes((encode or np.ndarray.tobytes)(tile)), layout


@pytest.mark.parametrize("codec", CODECS)
def test_frames(codec):
    frames = [frame_in(form) for form in CODECS[codec]]

    def make(random):
        data, layout = random.choice(frames)
        label = random.choice([layout.stored, layout.stored, None, random.choice(list(syntaxes.Codec))])
        return mutated_bytes(random, data, MARKERS), label, layout

    def parse(given):
        data, label, layout = given
        pixels = decode_frame(Frame(layout.instance, 0, data, label), layout)
        assert (pixels.shape, pixels.dtype) == ((HEIGHT, WIDTH, 3), np.uint8)

    fuzz(1000, make, parse, DicomError)


def cut_short(random, data):
    return data[: random.choice([len(data), len(data) - random.randint(1, 20), random.randrange(len(data))])]


@pytest.mark.parametrize("codec", CODECS)
def test_a_frame_that_is_cut_short_is_right_or_refused(codec):
    frames = [frame_in(form) for form in CODECS[codec]]

    def decode(data, layout):
        return decode_frame(Frame(layout.instance, 0, data, layout.stored), layout)

    def make(random):
        data, layout = random.choice(frames)
        closing = random.choice([b"", b"\xff\xd9"]) if codec in ("jpeg", "odd jpeg") else b""
        return cut_short(random, data) + closing, layout, decode(data, layout)

    def parse(given):
        assert np.array_equal(decode(*given[:2]), given[2])

    fuzz(150, make, parse, DicomError)


def files_in(form):
    image, deep = Image.fromarray(TISSUE[WINDOW]), TISSUE[WINDOW].astype(np.uint16) * 257
    yield from (saved(image.convert(mode), form) for mode in MODES.get(form, ["P"]))
    if form == "PNG":
        yield from (imagecodecs.png_encode(deep), saved(image, icc_profile=b"profile"))
    if form == "JPEG":
        yield saved(image, form, progressive=True, icc_profile=b"profile")
        yield from (encode(TISSUE[WINDOW].copy()) for encode in ODD_JPEGS.values())
    if form == "JPEG2000":
        yield from (imagecodecs.jpeg2k_encode(deep, codecformat=each) for each in ("jp2", "j2k"))
    if form == "TIFF":
        yield from (saved(image, form, compression=each) for each in ("jpeg", "tiff_lzw", "packbits"))
        yield imagecodecs.tiff_encode(deep.transpose(2, 0, 1).copy(), photometric="rgb", planarconfig="separate")


@pytest.mark.parametrize("form", [*MODES, "GIF"])
def test_image_files(form):
    files, limit = [bytes(each) for each in files_in(form)], 100_000

    def parse(data):
        picture = decode_image(data, limit)
        assert picture.pixels.dtype == np.uint8 and picture.pixels.shape[2:] == (3,)
        assert 0 < picture.size[0] * picture.size[1] <= limit

    def make(random):
        data = mutated_bytes(random, random.choice(files), MARKERS)
        return with_right_checksums(data) if form == "PNG" else data

    fuzz(700, make, parse, ImageError)


def with_right_checksums(png):
    png, start = bytearray(png), 8
    while (end := start + 8 + int.from_bytes(png[start : start + 4])) + 4 <= len(png):
        png[end : end + 4], start = zlib.crc32(png[start + 4 : end]).to_bytes(4), end + 4
    return bytes(png)


@pytest.mark.parametrize("form", [*MODES, "GIF"])
def test_an_image_file_that_is_cut_short_is_right_or_refused(form):
    files = [(bytes(each), decode_image(bytes(each)).pixels) for each in files_in(form)]

    def make(random):
        data, pixels = random.choice(files)
        return cut_short(random, data), pixels

    def parse(given):
        assert np.array_equal(decode_image(given[0]).pixels, given[1])

    fuzz(200, make, parse, ImageError)
