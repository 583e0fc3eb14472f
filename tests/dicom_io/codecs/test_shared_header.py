"""Tiles that share a JPEG header skip its checks, and must come out as they would alone."""

import imagecodecs
import numpy as np
import pytest

from pathembed.dicom_io.codecs import jpeg
from pathembed.dicom_io.codecs.frames import Frame, FrameLayout, decode_frame, decoder_like
from pathembed.dicom_io.codecs.syntaxes import Codec
from pathembed.dicom_io.errors import DamagedFrameError, FrameFormatError
from pathembed.dicom_io.instance import Instance
from tests.support.dicom import TISSUE, as_jpeg, cut_into_tiles, slide

SIZE = (200, 160)
TILES = cut_into_tiles(TISSUE, *SIZE)[:3]
FORMS = [
    {"subsampling": "420"},
    {"subsampling": "422", "level": 60},
    {"subsampling": "444", "optimize": True},
    {"colorspace": "RGB", "outcolorspace": "RGB"},
]


def frames(photometric, streams):
    instance = Instance(slide(TISSUE, as_jpeg, PhotometricInterpretation=photometric))
    return [Frame(instance, index, bytes(data), Codec.JPEG) for index, data in enumerate(streams)]


@pytest.mark.parametrize("photometric", ["RGB", "YBR_FULL_422"])
def test_frames_of_any_mix_of_headers_are_as_they_would_be_alone(photometric):
    mixed = frames(photometric, [imagecodecs.jpeg8_encode(tile, **form) for form in FORMS for tile in TILES])
    alone = [decode_frame(each, FrameLayout(each.instance)) for each in mixed]
    for first in mixed:
        assert np.array_equal(list(map(decoder_like(first, False), mixed)), alone)


def test_damage_after_a_shared_header_is_refused_by_the_frames_number():
    data = as_jpeg(TILES[1])
    first, cut = frames("RGB", [as_jpeg(TILES[0]), data[: len(data) // 2] + b"\xff\xd9"])
    with pytest.raises(DamagedFrameError, match="Frame 2 "):
        decoder_like(first, False)(cut)


def test_a_shared_header_passes_neither_another_size_nor_another_label():
    small, whole = frames("RGB", [as_jpeg(TILES[0][:80].copy()), as_jpeg(TILES[0])])
    with pytest.raises(DamagedFrameError, match="200 x 80"):
        decoder_like(small, False)(small)
    with pytest.raises(FrameFormatError):
        decoder_like(whole, False)(whole._replace(declared=Codec.OTHER))


def test_a_tiffs_tables_are_part_of_the_header():
    wholes = [bytes(as_jpeg(tile)) for tile in TILES]
    cut = wholes[0].index(b"\xff\xc0")
    stored = [b"\xff\xd8" + each[cut:] for each in wholes]
    shared = jpeg.SharedHeader.of(stored[0], SIZE, False, wholes[0])
    for tile, whole in zip(stored, wholes, strict=True):
        assert np.array_equal(shared.decode(tile), imagecodecs.jpeg8_decode(whole))
