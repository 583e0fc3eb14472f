"""The patch that a user names: NAME:X,Y, NAME:X,Yum, NAME:TILE or NAME:#ROW."""

import re
import unicodedata

import numpy as np

from pathembed.analysis.errors import AnalysisError, NotFoundError
from pathembed.analysis.search.listing import Listing
from pathembed.analysis.search.patches import Patches

_NUMBER = r"\s*([-+]?[0-9]{1,15}(?:\.[0-9]*)?)\s*"
_POINT = re.compile(rf"\s*\(?{_NUMBER},{_NUMBER}\)?\s*(um|µm|μm)?\s*")
_LONGEST_NAME = 1024
_ROUNDING = 0.01  # of a corner that was printed in microns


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
    if patches.names and not patches.squares:
        for spelling in (place, *(unicodedata.normalize(form, place.replace("\\", "/")) for form in ("NFC", "NFD"))):
            if spelling in patches.names:
                return patches.names.index(spelling)
        raise NotFoundError(f"{patches.entry.name} has no tile named {place[:300]!r}. {patches.naming}")
    if point := _POINT.fullmatch(place):
        return _row_at(patches, float(point[1]), float(point[2]), in_microns=bool(point[3]))
    if not (row := re.fullmatch(r"#([0-9]{1,15})", place)):
        raise AnalysisError(f"{place[:100]!r} is not a point X,Y. {patches.naming}")
    if int(row[1]) >= patches.entry.rows:
        raise NotFoundError(f"{patches.entry.name} has no row {row[1]}. Its rows are 0 to {patches.entry.rows - 1}.")
    return int(row[1])


def _row_at(patches: Patches, x: float, y: float, in_microns: bool) -> int:
    """Of the patches that hold the point, the one whose corner it is, or else the one whose centre is nearest.

    A hit is named by its corner, which is nearer to a neighbour's centre where patches overlap.
    """
    squares, name, unit = patches.squares, patches.entry.name, "um" * in_microns
    if not squares or squares.in_microns != in_microns:
        raise NotFoundError(f"The features of {name} have no places in {unit or 'level-0 pixels'}. {patches.naming}")
    offsets, side = np.subtract((x, y), squares.corners), squares.side or 1
    if len(cornered := np.flatnonzero((np.abs(offsets) < _ROUNDING).all(axis=1))):
        return int(cornered[0])
    distances = np.hypot(*(offsets - side / 2).T)
    if len(holding := np.flatnonzero(((offsets > -_ROUNDING) & (offsets < side)).all(axis=1))):
        return int(holding[distances[holding].argmin()])
    raise NotFoundError(
        f"No patch of {name} holds the point {x:.10g},{y:.10g}{unit}: it is glass, or outside the slide. "
        f"The nearest patch is at {patches.place_as_text(int(distances.argmin()))}."
    )
