"""Known pixels come back right from every encoding, and damaged ones do not come back at all."""

import copy
import functools
import zlib

import cv2
import imagecodecs
import numpy as np
import pytest
from pydicom import uid
from pydicom.pixels.encoders import RLELosslessEncoder
from wsidicom_data.test_data import EncodedTestData, defined_encoder_settings
from wsidicom_data.test_data import TestData as RealTile

from pathembed.dicom_io.codecs import jpegxl
from pathembed.dicom_io.errors import DamagedFrameError, DicomError, FrameFormatError
from pathembed.pathology.source import Window
from tests.support.dicom import TISSUE, as_jpeg, cut, cut_into_tiles, difference, photograph, slide
from tests.support.reading import opened, read_back, whole

GREY = TISSUE[..., 1].copy()
JPEG_XL = "1.2.840.10008.1.2.4.11"


def ycbcr(pixels):
    return cv2.cvtColor(pixels, cv2.COLOR_RGB2YCrCb)[..., [0, 2, 1]].copy()


def planar(tile):
    return tile.transpose(2, 0, 1).tobytes()


def halved_chroma(tile):
    pairs = tile.reshape(-1, 2, 3).astype(int)
    return np.column_stack([pairs[:, :, 0], pairs[:, :, 1:].sum(axis=1) // 2]).astype(np.uint8).tobytes()


def limited_range(pixels):
    return np.rint((ycbcr(pixels) - [0.0, 128, 128]) * [219, 224, 224] / 255 + [16, 128, 128]).astype(np.uint8)


def unmarked(tile):
    """The samples as given, in a JPEG with no JFIF or Adobe marker and numbered components."""
    data = imagecodecs.jpeg8_encode(tile, level=98, colorspace="YCBCR", outcolorspace="YCBCR", subsampling="444")
    assert data[6:10] == b"JFIF"
    return data[:2] + data[20:]


def adobe_rgb(tile):
    return imagecodecs.jpeg8_encode(tile, level=98, colorspace="RGB", outcolorspace="RGB")


def subsampled(tile):
    data = imagecodecs.jpeg8_encode(tile, level=98, subsampling="420")
    return data[:2] + data[20:]


def j2k(**options):
    return lambda tile: imagecodecs.jpeg2k_encode(tile, **{"codecformat": "j2k", "reversible": True} | options)


def rle(tile):
    samples = 3 if tile.ndim == 3 else 1
    return RLELosslessEncoder.encode(
        tile.tobytes(),
        encoding_plugin="pydicom",
        rows=tile.shape[0],
        columns=tile.shape[1],
        samples_per_pixel=samples,
        number_of_frames=1,
        bits_allocated=8,
        bits_stored=8,
        pixel_representation=0,
        planar_configuration=0,
        photometric_interpretation="RGB" if samples == 3 else "MONOCHROME2",
    )


def deflated(tile):
    return zlib.compress(tile.tobytes(), wbits=-15)


def recompressed(encode):
    return lambda tile: imagecodecs.jpegxl_encode_jpeg(encode(tile))


NATIVE, JPEG = uid.ExplicitVRLittleEndian, uid.JPEGBaseline8Bit
FORMS = {  # stored samples, encoder, transfer syntax, photometric tag, planar tag, mean error of the encoding
    "implicit": (TISSUE, None, uid.ImplicitVRLittleEndian, "RGB", 0, 0),
    "deflated": (TISSUE, None, uid.DeflatedExplicitVRLittleEndian, "RGB", 0, 0),
    "planar": (TISSUE, planar, NATIVE, "RGB", 1, 0),
    "ybr": (ycbcr(TISSUE), None, NATIVE, "YBR_FULL", 0, 0.6),
    "planar ybr": (ycbcr(TISSUE), planar, NATIVE, "YBR_FULL", 1, 0.6),
    "ybr 422": (ycbcr(TISSUE), halved_chroma, NATIVE, "YBR_FULL_422", 0, 3),
    "partial ybr 422": (limited_range(TISSUE), halved_chroma, NATIVE, "YBR_PARTIAL_422", 0, 3),
    "jpeg": (TISSUE, as_jpeg, JPEG, "YBR_FULL_422", 0, 2),
    "jfif tagged rgb": (TISSUE, as_jpeg, JPEG, "RGB", 0, 2),
    "subsampled tagged rgb": (TISSUE, subsampled, JPEG, "RGB", 0, 4),
    "adobe rgb tagged ybr": (TISSUE, adobe_rgb, JPEG, "YBR_FULL", 0, 2),
    "unmarked rgb": (TISSUE, unmarked, JPEG, "RGB", 0, 2),
    "unmarked ybr": (ycbcr(TISSUE), unmarked, JPEG, "YBR_FULL", 0, 2),
    "jpeg tagged planar": (TISSUE, as_jpeg, JPEG, "YBR_FULL_422", 1, 2),
    "jpeg under the wrong syntax": (TISSUE, as_jpeg, uid.JPEG2000, "YBR_FULL_422", 0, 2),
    "j2k rct": (TISSUE, j2k(mct=True), uid.JPEG2000Lossless, "YBR_RCT", 0, 0),
    "j2k transformed, tagged ybr": (TISSUE, j2k(mct=True), uid.JPEG2000Lossless, "YBR_FULL", 0, 0),
    "j2k ybr": (ycbcr(TISSUE), j2k(mct=False), uid.JPEG2000Lossless, "YBR_FULL", 0, 0.6),
    "j2k rgb": (TISSUE, j2k(mct=False), uid.JPEG2000Lossless, "RGB", 0, 0),
    "jp2 sycc": (ycbcr(TISSUE), j2k(mct=False, codecformat="jp2", colorspace="SYCC"), uid.JPEG2000, "YBR_FULL", 0, 1),
    "htj2k": (TISSUE, lambda tile: imagecodecs.htj2k_encode(tile, reversible=True), uid.HTJ2KLossless, "RGB", 0, 0),
    "jpeg-ls": (TISSUE, imagecodecs.jpegls_encode, uid.JPEGLSLossless, "RGB", 0, 0),
    "jpeg-ls ybr": (ycbcr(TISSUE), imagecodecs.jpegls_encode, uid.JPEGLSLossless, "YBR_FULL", 0, 0.6),
    "rle": (TISSUE, rle, uid.RLELossless, "RGB", 0, 0),
    "rle ybr": (ycbcr(TISSUE), rle, uid.RLELossless, "YBR_FULL", 1, 0.6),
    "deflated frames": (TISSUE, deflated, "1.2.840.10008.1.2.8.1", "RGB", 0, 0),
    "xl lossless": (TISSUE, lambda t: imagecodecs.jpegxl_encode(t, lossless=True), JPEG_XL + "0", "RGB", 0, 0),
    "xl from jpeg": (TISSUE, recompressed(as_jpeg), JPEG_XL + "1", "YBR_FULL_422", 0, 2),
    "xl from unmarked rgb jpeg": (TISSUE, recompressed(unmarked), JPEG_XL + "1", "RGB", 0, 2),
    "xl lossy": (TISSUE, lambda t: imagecodecs.jpegxl_encode(t, distance=0.5, effort=3), JPEG_XL + "2", "XYB", 0, 3),
}  # fmt: skip


def form(name):
    instance = copy.deepcopy(_encoded(name))
    instance.update({f"{each}InstanceUID": uid.generate_uid() for each in ("Study", "Series", "SOP")})
    return instance


@functools.cache
def _encoded(name):
    pixels, encode, syntax, photometric, planes, _ = FORMS[name]
    return slide(pixels, encode, syntax, PhotometricInterpretation=photometric, PlanarConfiguration=planes)


@pytest.mark.parametrize("states_syntax", [True, False])
@pytest.mark.parametrize("name", FORMS)
def test_colours_are_right(archive, name, states_syntax):
    archive.states_syntax = states_syntax
    assert difference(read_back(archive, form(name)), TISSUE) <= FORMS[name][-1]


@pytest.mark.parametrize("name", [name for name in FORMS if not name.startswith(("xl", "htj2k", "deflated frames"))])
def test_colours_are_right_from_orthanc(orthanc, name):
    assert difference(read_back(orthanc, form(name)), TISSUE) <= FORMS[name][-1]


@pytest.mark.parametrize("settings", [each for each in defined_encoder_settings if each.bits == 8], ids=str)
def test_a_real_tile_from_other_encoders(archive, settings):
    samples = settings.samples_per_pixel
    tile = np.asarray(RealTile.image(8, samples))
    data = EncodedTestData.get_filepath_for_encoder_settings(settings).read_bytes()
    tags = {"PhotometricInterpretation": settings.photometric_interpretation}
    instance = slide(tile, lambda _: data, settings.transfer_syntax, tile.shape[1::-1], **tags)
    if "JPEG Lossless" in settings.transfer_syntax.name:
        with pytest.raises(FrameFormatError, match="could not transcode"):
            read_back(archive, instance)
    else:
        assert difference(read_back(archive, instance), cut(tile, 0, 0, *tile.shape[1::-1])) < 4


@pytest.mark.parametrize(("encode", "syntax"), [(None, None), (rle, uid.RLELossless), (j2k(), uid.JPEG2000Lossless)])
@pytest.mark.parametrize(("stored", "photometric"), [(GREY, "MONOCHROME2"), (255 - GREY, "MONOCHROME1")])
def test_grey(archive, encode, syntax, stored, photometric):
    instance = slide(stored, encode, syntax, PhotometricInterpretation=photometric)
    assert np.array_equal(read_back(archive, instance), np.dstack([GREY] * 3))


def test_grey_jpeg_recompressed_as_jpeg_xl(archive):
    assert difference(read_back(archive, slide(GREY, recompressed(as_jpeg), JPEG_XL + "1")), GREY[..., None]) < 1


def test_palette(orthanc):
    table = np.random.default_rng(0).integers(256, size=(256, 3))
    instance = photograph(GREY, PhotometricInterpretation="PALETTE COLOR")
    for channel in range(3):
        instance.add_new(0x00281101 + channel, "US", [256, 0, 16])
        instance.add_new(0x00281201 + channel, "OW", (table[:, channel] * 257).astype("<u2").tobytes())
    assert np.array_equal(read_back(orthanc, instance), table[GREY])


def test_uncompressed_pixels_that_begin_like_a_jpeg(archive):
    pixels = TISSUE.copy()
    pixels[0, :2] = [[0xFF, 0xD8, 0xFF], [0xE0, 0xFF, 0xDA]]
    assert np.array_equal(read_back(archive, slide(pixels)), pixels)


def test_frames_that_orthanc_cuts_at_the_wrong_size(orthanc):
    instance = form("ybr 422")
    with opened(orthanc.add(instance), instance) as source:
        assert difference(next(source.read([Window(200, 0, 200, 160)])), TISSUE[:160, 200:400]) < 3


def test_orthanc_transcodes_what_we_cannot_decode(orthanc):
    instance = slide(TISSUE, lambda tile: imagecodecs.jpeg8_encode(tile, lossless=True), uid.JPEGLosslessSV1)
    assert np.array_equal(read_back(orthanc, instance), TISSUE)


@pytest.mark.parametrize("states_syntax", [True, False])
@pytest.mark.parametrize("photometric", ["YBR_FULL", "YBR_FULL_422", "YBR_ICT"])
def test_a_store_that_decompresses_under_the_old_tag(archive, photometric, states_syntax):
    instance = slide(TISSUE, as_jpeg, PhotometricInterpretation=photometric)
    archive.decompressed[instance.SOPInstanceUID] = [tile.tobytes() for tile in cut_into_tiles(TISSUE, 200, 160)]
    archive.always_decompresses, archive.states_syntax = True, states_syntax
    assert np.array_equal(read_back(archive, instance), TISSUE)


DAMAGE = {
    "cut short": lambda data: data[: len(data) // 4 * 2],
    "cut short and closed": lambda data: data[: len(data) // 4 * 2] + b"\xff\xd9",
    "empty": lambda data: b"",
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    "name", ["planar", "jpeg", "j2k rct", "htj2k", "jpeg-ls", "rle", "xl lossless", "xl from jpeg"]
)
def test_a_damaged_frame_is_named(archive, name, damage):
    instance = form(name)
    url = archive.add(instance)
    frames = archive.frames[instance.SOPInstanceUID]
    frames[5] = DAMAGE[damage](frames[5])
    with opened(url, instance) as source, pytest.raises(DicomError, match="Frame 6 of instance"):
        whole(source)


def test_a_store_is_not_asked_to_paint_over_a_damaged_jpeg(archive):
    instance = slide(TISSUE, lambda tile: as_jpeg(tile)[:3000] + as_jpeg(tile)[3400:])
    archive.decompressed[instance.SOPInstanceUID] = [bytes(200 * 160 * 3)] * 16
    with pytest.raises(DamagedFrameError):
        read_back(archive, instance)


@pytest.mark.parametrize("name", ["jpeg", "j2k rct", "jpeg-ls", "xl lossless", "xl from jpeg"])
def test_a_frame_of_another_size_than_the_header_says(archive, name):
    _, encode, syntax, *_ = FORMS[name]
    with pytest.raises(DamagedFrameError, match="it is 160 x 200"):
        read_back(archive, slide(TISSUE, lambda tile: encode(tile.transpose(1, 0, 2).copy()), syntax))


@pytest.mark.parametrize("size", [(8, 8), (256, 256), (240, 200), (512, 256), (513, 7), (9000, 3), (1, 1)])
def test_jpeg_xl_sizes_are_read_before_decoding(size):
    assert jpegxl.read_size(imagecodecs.jpegxl_encode(np.zeros(size[::-1], np.uint8), effort=1)) == size
