"""The patch that a user names: NAME:X,Y, NAME:X,Yum, NAME:TILE or NAME:#ROW."""

import re
import unicodedata

from pathembed.analysis.errors import AnalysisError, NotFoundError
from pathembed.analysis.search.listing import Listing
from pathembed.analysis.search.patches import Patches

_NUMBER = r"\s*([-+]?[0-9]{1,15}(?:\.[0-9]*)?)\s*"
_POINT = re.compile(rf"\s*\(?{_NUMBER},{_NUMBER}\)?\s*(um|µm|μm)?\s*")
_LONGEST_NAME = 1024


def patch_named(listing: Listing, like: str) -> tuple[Patches, int]:
    """Its file and row. A slide's name and a tile's may both hold colons, so the names that exist decide."""
    colons = [at for at, each in enumerate(like[:_LONGEST_NAME]) if each == ":"]
    for at in reversed(colons):
        if patches := listing.find(like[:at]) or listing.find(like[:at].strip()):
            return patches, _row(patches, like[at + 1 :])
    if colons:
        listing.slide(like[: colons[-1]])
    example = listing.find(like) or next(iter(listing.slides.values()), None)
    raise AnalysisError(f"{like[:300]!r} is not NAME:X,Y. {example.naming if example else ''}".strip())


def _row(patches: Patches, place: str) -> int:
    if patches.names is not None:
        for spelling in (place, *(unicodedata.normalize(form, place.replace("\\", "/")) for form in ("NFC", "NFD"))):
            if spelling in patches.names:
                return patches.names.index(spelling)
        raise NotFoundError(f"{patches.entry.name} has no tile named {place[:300]!r}. {patches.naming}")
    if point := _POINT.fullmatch(place):
        return patches.row_at(float(point[1]), float(point[2]), in_microns=bool(point[3]))
    if not (row := re.fullmatch(r"#([0-9]{1,15})", place)):
        raise AnalysisError(f"{place[:100]!r} is not a point X,Y. {patches.naming}")
    if int(row[1]) >= patches.entry.rows:
        raise NotFoundError(f"{patches.entry.name} has no row {row[1]}. Its rows are 0 to {patches.entry.rows - 1}.")
    return int(row[1])
