"""Text files, in the encodings that editors and spreadsheets save them in."""

import codecs
import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from pathembed.pathology.errors import SlideError

UTF_8, WESTERN = "UTF-8", "cp1252"
_CODE_PAGES = (
    *(WESTERN, "gb18030", "cp932", "cp949", "cp950", "cp874", "cp1250", "cp1251"),  # Excel's plain "CSV"
    *("cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("mac-roman", "mac-latin2", "mac-cyrillic", "cp850", "cp437", "cp852", "cp866"),  # its Macintosh and MS-DOS ones
    *("iso8859-2", "iso8859-15", "koi8-r", "euc-jp"),
)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise SlideError(f"{path} cannot be read: {error.strerror}.") from error


def read_text(path: Path) -> str:
    """For a file that is ASCII where it matters."""
    return next(decodings(read_bytes(path)))[1].encode(errors="replace").decode()


def decodings(data: bytes) -> Iterator[tuple[str, str]]:
    """Each encoding that the bytes may be in, with their text; the likeliest first.

    In UTF-8, other bytes stay as `os.fsdecode` leaves them, since a file may have the very same ones in its name.
    """
    if marked := _marked_encoding(data):
        yield marked, data.decode(marked, "replace")
        return
    text = data.decode("utf-8-sig", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", text))
    is_certain = data.isascii() or data.startswith(codecs.BOM_UTF8)
    if is_likely := is_certain or len(re.findall("[^\0-\x7f]", text)) > 2 * strays:
        yield UTF_8, text
    for code_page in () if is_certain else _CODE_PAGES:
        with contextlib.suppress(UnicodeDecodeError):
            if not re.search("[\x80-\x9f]", decoded := data.decode(code_page)):  # controls, which nobody types
                yield code_page, decoded
    if not is_likely:
        yield UTF_8, text


def _marked_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None
