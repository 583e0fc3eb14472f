"""A file's statement of its scale, in microns per pixel."""

import contextlib
import dataclasses
import math
import unicodedata
from typing import Any, NamedTuple

from pathembed.pathology.sources.slide import Slide

_PREFIXES = {
    "": 1e6,
    "k": 1e9,
    "d": 1e5,
    "c": 1e4,
    "m": 1e3,
    "u": 1,
    "μ": 1,
    "n": 1e-3,
    "p": 1e-6,
    "f": 1e-9,
    "kilo": 1e9,
    "deci": 1e5,
    "centi": 1e4,
    "milli": 1e3,
    "micro": 1,
    "nano": 1e-3,
    "pico": 1e-6,
    "femto": 1e-9,
}
_MICRONS = {prefix + word: size for prefix, size in _PREFIXES.items() for word in ("m", "meter", "metre")} | {
    "micron": 1,
    "å": 1e-4,
    "angstrom": 1e-4,
    "thou": 25.4,
    "li": 25_400 / 12,
    "pt": 25_400 / 72,
    "in": 25_400,
    "inch": 25_400,
    "inche": 25_400,
    "ft": 304_800,
    "foot": 304_800,
}
_COARSEST = 50  # µm; 72, 96 and 300 dots an inch, and the 1 mm that some writers put for nothing, are all coarser
_PRINTING_DPI = (600, 720, 1200, 1440, 2400)


class Scale(NamedTuple):
    mpp: tuple[float, float]
    source: str
    caveat: str = ""


def microns(length: Any, unit: str | None) -> float | None:
    """None unless it is a positive length, in a known unit."""
    word = unicodedata.normalize("NFKC", str(unit)).strip().lower().removesuffix("s")
    with contextlib.suppress(KeyError, ValueError, TypeError, OverflowError):
        if 0 < (size := float(str(length).replace(",", ".")) * _MICRONS[word]) < math.inf:
            return float(f"{size:.12g}")
    return None


def stated(across: float | None, down: float | None, source: str) -> Scale | None:
    """A resolution for printing states nothing, even where a converter has turned it into microns."""
    if (
        not across
        or across > _COARSEST
        or any(math.isclose(25_400 / across, each, rel_tol=1e-3) for each in _PRINTING_DPI)
    ):
        return None
    return Scale((across, down or across), source)


def with_scale(slide: Slide, *scales: Scale | None) -> Slide:
    """The first that is stated counts."""
    if not (known := [each for each in scales if each]):
        return slide
    first, *others = known
    slide.warnings.extend(filter(None, [first.caveat]))
    slide.warnings.extend(
        f"The slide states {first.mpp[0]:g} µm a pixel in {first.source}, which is used, "
        f"but {each.mpp[0]:g} in {each.source}."
        for each in others
        if abs(each.mpp[0] / first.mpp[0] - 1) > 0.05
    )
    return dataclasses.replace(slide, mpp=first.mpp, mpp_source=first.source)
