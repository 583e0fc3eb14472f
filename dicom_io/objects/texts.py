"""Users' text within what a value representation allows (PS3.5 section 6.2)."""

import re
from collections.abc import Sequence

_ELLIPSIS = "..."


def unlimited_text(text: str) -> str:
    """For UT, which holds anything but control characters and cannot be blank where it is required."""
    return re.sub(r"[\x00-\x09\x0b\x0e-\x1f\x7f-\x9f\ud800-\udfff]", " ", text).rstrip() or "?"


def long_string(text: str, ending: str = "") -> str:
    """For LO: one line without a backslash. Many readers count its 64 characters as bytes."""
    line = re.sub(r"[\r\n\f]", " ", unlimited_text(text)).replace("\\", "/").strip()
    if len((line + ending).encode()) <= 64:
        return line + ending
    return line.encode()[: 64 - len((_ELLIPSIS + ending).encode())].decode(errors="ignore") + _ELLIPSIS + ending


def distinct_long_strings(texts: Sequence[str]) -> list[str]:
    """Numbered, if they would otherwise read the same."""
    plain = [long_string(each) for each in texts]
    if len(set(plain)) == len(plain):
        return plain
    return [long_string(each, f" ({number})") for number, each in enumerate(texts, 1)]
