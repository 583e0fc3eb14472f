"""A file's name as text, and text as a file's name, in any locale.

Python decodes names in the locale's encoding, though on disk they are nearly always UTF-8. In a UTF-8 locale, nothing
here changes a name.
"""

import contextlib
import os
import re
import unicodedata
from pathlib import Path


def as_text(name: str) -> str:
    """Bytes that are text neither in UTF-8 nor in the locale stay as surrogates."""
    with contextlib.suppress(UnicodeError):
        return os.fsencode(name).decode()
    return name


def as_file_name(text: str) -> str:
    """What Python calls the file whose name is this text in UTF-8."""
    return os.fsdecode(text.encode(errors="surrogateescape"))


def as_path(text: str) -> str:
    """As it is, unless the locale cannot spell it."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return as_file_name(text)
    return text


def users_path(given: str | os.PathLike[str]) -> Path:
    """Of an argument that no shell has expanded."""
    return Path(os.path.expanduser(as_path(os.fspath(given))))  # noqa: PTH111  (never raises)


def is_litter(name: str) -> bool:
    """Hidden, or left by macOS in a zip, or by a Synology server for its thumbnails."""
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")


def has_stray_bytes(text: str) -> bool:
    return bool(re.search("[\udc80-\udcff]", text))


def spellings(text: str) -> list[str]:
    """A path as typed, and as Windows or macOS spells it; each in UTF-8, then in the locale's encoding."""
    forms = [text, *(unicodedata.normalize(form, text.strip("\"'").replace("\\", "/")) for form in ("NFC", "NFD"))]
    forms.append(forms[1].replace("\xa0", " "))  # pasted from a web page
    return list(dict.fromkeys([*map(as_file_name, forms), *forms]))


def showable(text: str) -> str:
    """For a terminal or a table. File names may hold control characters, and bytes that are no text at all."""
    return "".join(each if each.isprintable() or unicodedata.category(each) == "Zs" else " " for each in text)
