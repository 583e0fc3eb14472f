"""Remembers the DICOMweb stores to which this user has sent a token by naming them.

An output folder records each slide's address, and such folders are passed around. A token goes to a recorded address
only if the user has named that store, so a stranger's folder cannot collect it.
"""

import contextlib
from collections.abc import Iterable
from pathlib import Path

from pathembed.model.options import default_cache_folder
from pathembed.net.address import Address
from pathembed.pathology.digest import digest


def remember_store(address: Address) -> None:
    """Note that the user has named this store. An unwritable cache is no error."""
    marker = _marker_of(address.origin)
    with contextlib.suppress(OSError):
        default_cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        marker.parent.mkdir(exist_ok=True)
        marker.touch()


def is_named_store(location: str, named_now: Iterable[str]) -> bool:
    """Tell whether `location` has the scheme, host and port of one of `named_now`, or of a remembered store."""
    origin = origin_of(location)
    if origin is None:
        return False
    with contextlib.suppress(OSError):
        return origin in map(origin_of, named_now) or _marker_of(origin).exists()
    return False


def origin_of(location: str) -> str | None:
    """Return the scheme, host and port of a web address, or None for any other location."""
    try:
        return Address.parse(location).origin
    except ValueError:
        return None


def _marker_of(origin: str) -> Path:
    return default_cache_folder() / "stores" / digest(origin)
