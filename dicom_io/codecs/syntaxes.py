"""Which encoding a frame is in, by its label or by its first bytes."""

import enum

from pathembed.dicom_io.codecs import jpeg2000, jpegxl


class Codec(enum.Enum):
    NATIVE = "uncompressed"
    DEFLATE = "deflate"
    JPEG = "JPEG"
    JPEG_LS = "JPEG-LS"
    JPEG_2000 = "JPEG 2000"
    JPEG_XL = "JPEG XL"
    RLE = "RLE"
    OTHER = "another encoding"


_SYNTAXES = {
    f"1.2.840.10008.1.2{suffix}": codec
    for codec, suffixes in {
        Codec.NATIVE: ("", ".1", ".1.98"),
        Codec.DEFLATE: (".1.99", ".8.1"),
        Codec.JPEG: (".4.50", ".4.51", ".4.55", ".4.57", ".4.70"),
        Codec.JPEG_LS: (".4.80", ".4.81"),
        Codec.JPEG_2000: (".4.90", ".4.91", ".4.201", ".4.202", ".4.203"),
        Codec.JPEG_XL: (".4.110", ".4.111", ".4.112"),
        Codec.RLE: (".5",),
    }.items()
    for suffix in suffixes
}
_MEDIA_TYPES = {
    f"image/{name}": codec
    for codec, names in {
        Codec.JPEG: ("jpeg",),
        Codec.JPEG_LS: ("jls", "x-jls"),
        Codec.JPEG_2000: ("jp2", "j2c", "jph", "jphc"),
        Codec.JPEG_XL: ("jxl",),
        Codec.RLE: ("dicom-rle", "x-dicom-rle"),
    }.items()
    for name in names
}


def declared(transfer_syntax: str | None, media_type: str = "") -> Codec | None:
    if media_type in _MEDIA_TYPES:
        return _MEDIA_TYPES[media_type]
    return _SYNTAXES.get(transfer_syntax, Codec.OTHER) if transfer_syntax else None


def sniff(data: bytes) -> Codec | None:
    """JPEG-LS begins as JPEG does, and is told apart by its header later."""
    if data.startswith(b"\xff\xd8\xff") and data[3:4] >= b"\xc0" and b"\xff\xda" in data:
        return Codec.JPEG
    if data.startswith((jpeg2000.CODESTREAM, jpeg2000.CONTAINER)):
        return Codec.JPEG_2000
    if data.startswith((jpegxl.CODESTREAM, jpegxl.CONTAINER)):
        return Codec.JPEG_XL
    if data.startswith((b"\1\0\0\0\x40\0\0\0", b"\3\0\0\0\x40\0\0\0")):  # one or three segments, the first at 64
        return Codec.RLE
    return None


# What to offer a sender, compressed first so that it has no reason to decompress. Lossless JPEG is not decoded.
DECODABLE_SYNTAXES = [
    *(
        syntax
        for syntax, codec in _SYNTAXES.items()
        if codec not in (Codec.NATIVE, Codec.DEFLATE) and syntax[-3:] not in (".55", ".57", ".70")
    ),
    "1.2.840.10008.1.2.1",
    "1.2.840.10008.1.2",
]
