"""Text files, in the encodings that editors and spreadsheets save them in."""

import codecs
from pathlib import Path

from pathembed.pathology.errors import SlideError


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SlideError(f"{path} cannot be read: {error.strerror}.") from error
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Excel's plain "CSV". If the code page is another, the paths will not exist, and the error shows them.
        return data.decode("cp1252", "replace")
