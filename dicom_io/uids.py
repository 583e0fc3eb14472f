"""What passes for a UID."""

import re

# Wider than the standard, since archives hold UIDs with leading zeros and even letters, but safe in a path.
UID_PATTERN = r"[0-9A-Za-z][0-9A-Za-z._-]{0,127}"


def is_uid(text: str) -> bool:
    return re.fullmatch(UID_PATTERN, text) is not None
