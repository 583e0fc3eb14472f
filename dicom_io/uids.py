"""What passes for a UID, and how ours are made."""

import hashlib
import re

# Wider than the standard, since archives hold UIDs with leading zeros and even letters, but safe in a path.
UID_PATTERN = r"[0-9A-Za-z][0-9A-Za-z._-]{0,127}"


def is_uid(text: str) -> bool:
    return re.fullmatch(UID_PATTERN, text) is not None


def derived_uid(*parts: object) -> str:
    """The same parts always give the same UID, so work that is done twice is stored once."""
    return f"2.25.{int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:16])}"
