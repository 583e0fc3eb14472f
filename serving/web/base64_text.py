"""An image file in a JSON string."""

import base64
import io
import re

from pathembed.pathology.errors import ImageError

_BASE64_STEP = 1 << 20
_FROM_URL_SAFE = str.maketrans("-_", "+/", " \t\r\n")


def decode_base64(text: str, field: str) -> bytes:
    """Standard or URL-safe, padded or not, in lines or as a data URI. Any other character is an error."""
    try:
        return _from_base64(text)
    except ValueError:
        text = re.sub(r"^\s*data:[^,]{0,200},", "", text).translate(_FROM_URL_SAFE).rstrip("=")
    try:
        return _from_base64(text + "=" * (-len(text) % 4))
    except ValueError as error:
        hint = (
            "It looks like Python's b'...'; call .decode() on it."
            if text.startswith("b'")
            else "Encode the whole file."
        )
        raise ImageError(f"{field} is not valid base64. {hint}") from error


def _from_base64(text: str) -> bytes:
    """In steps, since no other thread runs during one."""
    if text.find("=", 0, max(0, len(text) - 2)) >= 0:
        raise ValueError("padding before the end")
    data = io.BytesIO()
    for start in range(0, len(text), _BASE64_STEP):
        data.write(base64.b64decode(text[start : start + _BASE64_STEP], validate=True))
    return data.getvalue()
