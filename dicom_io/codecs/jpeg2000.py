"""JPEG 2000 and HTJ2K (ITU-T T.800): what the main header says about size and colour."""

import struct
from dataclasses import dataclass

from pathembed.dicom_io.codecs.boxes import boxes
from pathembed.dicom_io.errors import FrameFormatError

CODESTREAM = b"\xff\x4f\xff\x51"
CONTAINER = b"\0\0\0\x0cjP  "
_CODING_STYLE, _START_OF_TILE = 0xFF52, 0xFF90
_SYCC = 18


@dataclass(frozen=True)
class Jpeg2000Header:
    width: int
    height: int
    components: int
    bits: int
    signed: bool
    decodes_to_rgb: bool  # the decoder undoes a colour transform, or takes the components for YCbCr and converts
    subsampled: bool


def read_header(data: bytes) -> Jpeg2000Header:
    try:
        is_sycc = False
        if data.startswith(CONTAINER):
            top = dict(boxes(data))
            colour = dict(boxes(top.get(b"jp2h", b""))).get(b"colr", b"")
            is_sycc, data = colour[:1] == b"\1" and int.from_bytes(colour[3:7]) == _SYCC, top[b"jp2c"]
        right, bottom, left, upper = struct.unpack_from(">4I", data, 8)
        components, depth = struct.unpack_from(">HB", data, 40)
        subsampled = components == 3 and data[46] > data[43]
        position, transformed = 2, False
        while (segment := struct.unpack_from(">HH", data, position))[0] != _START_OF_TILE:
            transformed |= segment[0] == _CODING_STYLE and data[position + 8] != 0
            position += 2 + segment[1]
    except (KeyError, IndexError, struct.error) as error:
        raise FrameFormatError("its JPEG 2000 header is damaged") from error
    rgb = transformed or subsampled or is_sycc
    return Jpeg2000Header(right - left, bottom - upper, components, (depth & 0x7F) + 1, depth > 0x7F, rgb, subsampled)
