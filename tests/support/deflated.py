"""Deflated DICOM files that are small, whatever they inflate to."""

import struct
import zlib

from pydicom import uid

from tests.support.dicom import file_bytes, slide

PIXELS, PADDING, PRIVATE = 0x7FE00010, 0xFFFCFFFC, 0x00511001
ITEM, UNDEFINED = b"\xfe\xff\x00\xe0", 0xFFFFFFFF


def element(tag, length, vr=b"OB"):
    return struct.pack("<HH2s2xI", tag >> 16, tag & 0xFFFF, vr, length)


def deflated(instance, start=b"", size=0, filling=b"\0"):
    """The instance's file, which goes on with `start` and then `size` bytes of the filling."""
    instance.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    whole = file_bytes(instance)
    meta = 144 + int.from_bytes(whole[140:144], "little")
    block = filling * (1_000_000 // len(filling))
    count, rest = divmod(size, len(block))
    head = _piece(zlib.decompress(whole[meta:], -15) + start)
    return whole[:meta] + head + _piece(block) * count + _piece(block[:rest], zlib.Z_FINISH)


def _piece(data, flush=zlib.Z_FULL_FLUSH):
    deflater = zlib.compressobj(wbits=-15)
    return deflater.compress(data) + deflater.flush(flush)


def header_of(**changes):
    del (instance := slide(**changes)).PixelData
    return instance


def black(across, down):
    """Of that many frames."""
    sizes = {"TotalPixelMatrixColumns": across * 200, "TotalPixelMatrixRows": down * 160}
    length = across * down * 200 * 160 * 3
    return deflated(header_of(NumberOfFrames=across * down, **sizes), element(PIXELS, length), length)


def _large_frames(side):
    sizes = dict.fromkeys(("Rows", "Columns", "TotalPixelMatrixColumns", "TotalPixelMatrixRows"), side)
    data = file_bytes(slide(encode=lambda _: b"00", tile=(700, 520), **sizes))
    return data.replace(uid.JPEGBaseline8Bit.encode(), b"1.2.840.10008.1.2.8.1\0")  # which pydicom does not write


BOMBS = {
    "pixels": lambda: black(150, 150),
    "padding": lambda: deflated(slide(), element(PADDING, 3 * 10**9), 3 * 10**9),
    "a value in the header": lambda: deflated(header_of(), element(PRIVATE, 3 * 10**9), 3 * 10**9),
    "a value under the limit of the whole": lambda: deflated(header_of(), element(PRIVATE, 10**8), 10**8),
    "many values": lambda: deflated(header_of(), b"", 3 * 10**9, element(PRIVATE, 49_988) + bytes(49_988)),
    "empty items": lambda: deflated(header_of(), element(PRIVATE, UNDEFINED, b"SQ"), 3 * 10**9, ITEM + bytes(4)),
    "items parsed later": lambda: deflated(header_of(), element(PRIVATE, 8 * 10**6, b"SQ"), 8 * 10**6, ITEM + bytes(4)),
    "zeros after the end": lambda: deflated(slide(), b"", 3 * 10**9),
    "more than its frames": lambda: deflated(header_of(), element(PIXELS, 5 * 10**7), 5 * 10**7),
    "one deflated frame": lambda: _large_frames(30_000),
}
