"""JPEG (ITU-T T.81): what its markers say about colour, and a decoder that refuses damage."""

import contextlib
import functools
import re
import struct
from dataclasses import dataclass

import imagecodecs
import numpy as np
import simplejpeg
from numpy.typing import NDArray

from pathembed.dicom_io.errors import DamagedFrameError, FrameFormatError

_JFIF, _ADOBE, _START_OF_SCAN = 0xE0, 0xEE, 0xDA
_FRAME_MARKERS = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}
_DCT_MARKERS = (0xC0, 0xC1, 0xC2, 0xC9, 0xCA)
_HUFFMAN_MARKERS, _SEQUENTIAL_MARKERS = (0xC0, 0xC1, 0xC2), (0xC0, 0xC1, 0xC9)
_JPEG_LS_MARKER = 0xF7
_USUAL_HEADER_BYTES = 2048
# libjpeg only warns of these, and paints the rest of the picture grey or shifted.
_DAMAGE = re.compile(r"(?i)premature end|bad (huffman|arithmetic)|instead of RST|before marker 0xd[0-79]|inconsistent")


@dataclass(frozen=True)
class JpegHeader:
    process: int  # the frame marker
    bits: int
    height: int
    width: int
    components: int
    is_ycbcr: bool | None  # None where nothing in the stream says
    has_jfif_numbers: bool  # components 1, 2 and 3, as YCbCr has; Aperio's unmarked RGB has 0, 1 and 2
    tables: bytes  # the segments before the first scan, less comments and application data
    scan_start: int
    end: int  # where the first scan's coded data begins

    @property
    def is_jpeg_ls(self) -> bool:
        return self.process == _JPEG_LS_MARKER


def read_header(data: bytes) -> JpegHeader:
    """The tiles of a slide share one header, which is parsed once."""
    if (scan := data.find(b"\xff\xda", 0, _USUAL_HEADER_BYTES)) > 0:
        with contextlib.suppress(FrameFormatError):  # those two bytes were inside another segment
            return _parse_usual(data[: scan + 4])
    return _parse(data)


@functools.lru_cache(64)
def _parse_usual(data: bytes) -> JpegHeader:
    return _parse(data)


def _parse(data: bytes) -> JpegHeader:
    segments, position = [], 2
    try:
        while True:
            position = data.index(b"\xff", position)
            marker = data[position + 1]
            if marker in (0x00, 0x01, 0xFF) or 0xD0 <= marker <= 0xD8:  # fill, or a marker without a length
                position += 1
                continue
            end = position + 2 + struct.unpack_from(">H", data, position + 2)[0]
            segments.append((marker, position, end))
            if marker == _START_OF_SCAN:
                break
            position = end
        bodies = [(marker, data[start + 4 : end]) for marker, start, end in segments]
        process, frame = next(each for each in bodies if each[0] in _FRAME_MARKERS)
        bits, height, width, components = struct.unpack_from(">BHHB", frame)
    except (ValueError, IndexError, struct.error, StopIteration) as error:
        raise FrameFormatError("its JPEG header is damaged") from error
    tables = b"".join(data[start:end] for marker, start, end in segments[:-1] if marker < _JFIF)
    colour = _is_ycbcr(bodies, frame), frame[6::3] == b"\1\2\3"
    return JpegHeader(process, bits, height, width, components, *colour, tables, position, end)


def _is_ycbcr(bodies: list[tuple[int, bytes]], frame: bytes) -> bool | None:
    for marker, body in bodies:
        if marker == _ADOBE and body.startswith(b"Adobe") and len(body) >= 12:
            return body[11] != 0
    if frame[6::3] == b"RGB":
        return False
    subsampled = len(set(frame[7::3])) > 1
    return True if subsampled or any(m == _JFIF and body.startswith(b"JFIF") for m, body in bodies) else None


def decode(data: bytes, header: JpegHeader, tagged_rgb: bool) -> NDArray[np.uint8]:
    """[height,width,3] in RGB, or [height,width,1]. The file's tag counts only where the stream is silent."""
    if header.process not in _DCT_MARKERS or header.bits != 8:
        raise FrameFormatError("it is lossless or 12-bit JPEG")
    data = _plain(data, header, _holds_ycbcr(header, tagged_rgb))
    try:
        pixels: NDArray[np.uint8] = simplejpeg.decode_jpeg(data, "GRAY" if header.components == 1 else "RGB")
    except ValueError as complaint:
        _raise_if_damage(complaint, data, header)
        pixels = _decode_forgivingly(data, header)  # an oddity that libjpeg reads correctly, such as a rare subsampling
    return pixels


@dataclass(frozen=True)
class SharedHeader:
    """A header that many colour tiles begin with. What `decode` makes of it is worked out once for all of them."""

    stored: bytes
    plain: bytes

    @classmethod
    def of(cls, data: bytes, size: tuple[int, int], tagged_rgb: bool, whole: bytes = b"") -> SharedHeader | None:
        """None unless the tile is 8-bit colour of this width and height. `whole` is the tile after a TIFF's tables."""
        try:
            header = read_header(whole := whole or data)
        except FrameFormatError:
            return None
        coded = len(whole) - header.end
        form = header.width, header.height, header.components, header.bits
        if header.process not in _DCT_MARKERS or form != (*size, 3, 8) or not 0 < coded < len(data) - 2:
            return None
        return cls(data[:-coded], _plain(whole[:-coded], header, _holds_ycbcr(header, tagged_rgb)))

    def decode(self, data: bytes) -> NDArray[np.uint8] | None:
        """None for a tile with another header, or one that libjpeg complains of. `decode` must judge those."""
        if not data.startswith(self.stored):
            return None
        try:
            pixels: NDArray[np.uint8] = simplejpeg.decode_jpeg(self.plain + memoryview(data)[len(self.stored) :])
        except ValueError:
            return None
        return pixels


def _holds_ycbcr(header: JpegHeader, tagged_rgb: bool) -> bool:
    return not tagged_rgb if header.is_ycbcr is None else header.is_ycbcr


def contradicts_rgb_tag(header: JpegHeader) -> bool:
    """No marker gives its colours, but its components are numbered as YCbCr's.

    Writers have been wrong both ways, so `look_like_ycbcr` must settle it, for a whole level.
    """
    return header.is_ycbcr is None and header.has_jfif_numbers and header.process in _DCT_MARKERS and header.bits == 8


def require_intact(data: bytes) -> None:
    """Raises if a decoder that forgives damage would have to invent pixels."""
    header = read_header(data)
    # Huffman codes spend a bit or more on each block, which spans at most 32 x 32 pixels.
    if header.process in _HUFFMAN_MARKERS and header.width * header.height > len(data) * 8 * 32 * 32:
        raise DamagedFrameError(f"its JPEG data is damaged (too short for {header.width} x {header.height} pixels)")
    data = _plain(data, header, True)
    try:
        simplejpeg.decode_jpeg(data, "CMYK" if header.components == 4 else "GRAY", min_height=1, min_width=1)
    except ValueError as complaint:
        _raise_if_damage(complaint, data, header)


def _raise_if_damage(complaint: ValueError, data: bytes, header: JpegHeader) -> None:
    if _DAMAGE.search(str(complaint)):
        raise DamagedFrameError(f"its JPEG data is damaged ({complaint})") from complaint
    # Only the first complaint is reported, so an oddity hides any damage after it.
    if "before marker 0xd9" not in str(complaint) and _runs_out(data, header):
        raise DamagedFrameError("its JPEG data is damaged (it ends before its last pixel)") from complaint


def _runs_out(data: bytes, header: JpegHeader) -> bool:
    """Bytes put after a whole scan change no pixel; after a short one, they are decoded."""
    if (end := data.find(b"\xff\xd9", _parse(data).scan_start)) < 0:
        return True
    if header.process not in _HUFFMAN_MARKERS or header.bits != 8:  # an arithmetic coder may leave out its last bytes
        return False
    scans = data[:end].rstrip(b"\xff")
    one, other = (_decode_forgivingly(scans + filler * 64 + b"\xff\xd9", header) for filler in (b"\x00", b"\xaa"))
    return not np.array_equal(one, other)


def _decode_forgivingly(data: bytes, header: JpegHeader) -> NDArray[np.uint8]:
    try:
        return np.reshape(imagecodecs.jpeg8_decode(data), (header.height, header.width, header.components))
    except (RuntimeError, ValueError) as error:
        raise DamagedFrameError(f"its JPEG data is damaged ({error})") from error


def _plain(data: bytes, header: JpegHeader, is_ycbcr: bool) -> bytes:
    """The stream with only its tables, and an Adobe marker that leaves the decoder nothing to guess."""
    adobe = b"\xff\xee\x00\x0eAdobe\x00\x64\x00\x00\x00\x00" + bytes([is_ycbcr and header.components == 3])
    scan = data[header.scan_start : header.end]
    if header.process in _SEQUENTIAL_MARKERS and len(scan) >= 10:
        scan = scan[:-3] + b"\x00\x3f\x00"  # T.81 table B.3; libjpeg assumes these values, but complains of others
    return b"".join([b"\xff\xd8", adobe, header.tables, scan, memoryview(data)[header.end :]])
