"""JPEG XL (ISO 18181): the size in its header, and the JPEG that it may have been made from."""

import contextlib

import imagecodecs

from pathembed.dicom_io.codecs.boxes import boxes

CODESTREAM = b"\xff\x0a"
CONTAINER = b"\0\0\0\x0cJXL "
_ASPECT_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


def read_size(data: bytes) -> tuple[int, int]:
    """Width and height. The decoder would allocate whatever they claim."""
    if data.startswith(CONTAINER):
        data = b"".join(body[4 * (kind == b"jxlp") :] for kind, body in boxes(data) if kind in (b"jxlc", b"jxlp"))
    bits = int.from_bytes(data[2:16], "little")

    def take(count: int) -> int:
        nonlocal bits
        value, bits = bits & ((1 << count) - 1), bits >> count
        return value

    def side(in_eights: int) -> int:
        return (take(5) + 1) * 8 if in_eights else take((9, 13, 18, 30)[take(2)]) + 1

    in_eights = take(1)
    height = side(in_eights)
    if ratio := take(3):
        across, down = _ASPECT_RATIOS[ratio - 1]
        return height * across // down, height
    return side(in_eights), height


def original_jpeg(data: bytes) -> bytes | None:
    """Recompression is lossless only if the JPEG is rebuilt; that also brings back its colour markers."""
    if data.startswith(CONTAINER) and any(kind == b"jbrd" for kind, _ in boxes(data)):
        with contextlib.suppress(ValueError, RuntimeError):  # the library does not rebuild grey ones
            return bytes(imagecodecs.jpegxl_decode_jpeg(data, numthreads=1))
    return None
