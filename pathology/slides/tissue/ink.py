"""Finds pen marks.

Colour alone cannot: blue ink has the hue of a trichrome's collagen, red ink that of blood, and black ink is only a
little greyer than a dense tumour. So a pen's colour only makes a region a suspect. It is a mark if it also has the
size of one, darkens what it lies on, and lacks the grain of tissue. In doubt it stays, since lost tissue is worse
than kept ink.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pathembed.pathology.slides.tissue.density import Density, Field, Grain
from pathembed.pathology.slides.tissue.morphology import Mask, Regions, spread, widened, without_gaps

_STROKE_WIDTHS_MICRONS = (50, 3000)
_SHORTEST_STROKE = 4  # in its own widths; anything shorter is a blot
_STREAK_GAP_MICRONS = 120  # between the streaks that a dry pen leaves
_THINNING_MICRONS = 500  # how far ink is followed from a mark as it runs thin
_BLUR_MICRONS = 30  # ink lies on the coverslip, out of focus
_BLUR_PIXELS = 2
_LEAST_DARKENING = 1.3  # ink adds to the density around it, where collagen only takes the place of cells
_LEAST_PROOF = 0.1  # of a region
_BARE_GLASS = 0.1  # density

# Roughness is grain over the light absorbed, so ink lowers that of the tissue under it. Tissue mostly has 0.02 to 0.1.
_ROUGHEST_STROKE = 0.025  # in streaks, or with tissue showing through
_ROUGHEST_BLOT = 0.012
_ROUGHEST_FILM = 0.005  # an even film; dense lymphoid tissue, the smoothest seen, has twice this


@dataclass(frozen=True)
class _Pen:
    full: Mask  # where the picture has this pen's colour
    thin: Mask  # and where it has at least a trace, which is no evidence by itself
    shortest_microns: float = 300  # a dot
    shortest_widths: float = 0  # in its own widths, unless it is an even film
    proof: Mask | None = None  # a surer colour, which part of a mark must have unless it is an even film


def find_ink(density: Density, grain: Grain, mpp: float) -> Mask:
    absorbed = 255 * (1.02 - np.exp(density.colour / 2 - density.strongest))  # in grey levels, and never 0
    roughness = grain.amount * grain.isotropy / absorbed
    tissue = grain.is_grainy & (roughness > 2 * _ROUGHEST_FILM) & (density.strongest > _BARE_GLASS)  # for certain
    ink = np.zeros_like(tissue)
    for pen in _pens(density, tissue):
        marks, is_stain = _marks(pen, density, roughness, tissue, mpp)
        if marks.any():
            thin = without_gaps(pen.thin, _STREAK_GAP_MICRONS / mpp)
            ink |= spread(marks, thin, _THINNING_MICRONS / mpp)
            if not is_stain:
                ink |= _strays(pen, thin, density)
    return widened(ink, _BLUR_MICRONS / mpp)


def _pens(density: Density, tissue: Mask) -> Iterator[_Pen]:
    colour, purity = density.colour, density.purity

    # No mixture of haematoxylin, eosin and DAB is green. Blue must be stronger and purer than a counterstain.
    green = density.has_hue(290, 20) & (purity > 0.2)
    blue = density.has_hue(20, 65) & (purity > 0.5)
    blue_on_eosin = density.has_hue(20, 75) & (colour > 0.3)
    yield _Pen(
        full=(green & (colour > 0.12)) | (blue & (colour > 0.35)),
        thin=(green & (colour > 0.04)) | (blue & (colour > 0.1)) | blue_on_eosin,
    )

    # One scanner's eosin has the hue of another's red ink, so ink must be redder than this slide's own pink. On
    # glass it is purer than blood. On tissue it is not, so there it must be a long stroke that is pure in part.
    pink = _median(density.hue, tissue & density.has_hue(90, 190))
    red = density.has_hue(min(max(pink + 15, 150), 163), 190) & (purity > 0.65) & (colour > 0.05)
    on_glass = red & (density.hue > 156) & (purity > 0.83) & (colour > 0.35)
    yield _Pen(on_glass, red, shortest_microns=600, shortest_widths=2.5)
    yield _Pen(red & (colour > 0.6), red, shortest_microns=5000, shortest_widths=7, proof=on_glass)

    # Black ink adds grey to what this slide's tissue has. Dense stain is dark too, but brings colour with it.
    grey = density.strongest - 1.7 * colour
    added = grey - min(max(_median(grey, tissue), 0), 0.5)
    is_dab = density.has_hue(170, 230) & (purity > 0.3)
    yield _Pen(full=(added > 0.5) & ~is_dab, thin=(added > 0.3) & ~is_dab)


def _median(values: Field, where: Mask) -> float:
    return float(np.median(values[where])) if where.any() else 0


def _marks(pen: _Pen, density: Density, roughness: Field, tissue: Mask, mpp: float) -> tuple[Mask, bool]:
    """The regions of a pen's colour that are marks, and whether that colour is also one of this slide's stains.

    It is if most of it is not in marks, or if most of the tissue has it. Then only an even film is taken for ink.
    """
    suspects = Regions(without_gaps(pen.full, _STREAK_GAP_MICRONS / mpp))
    length, width, (narrowest, widest) = suspects.length * mpp, suspects.width * mpp, _STROKE_WIDTHS_MICRONS
    fits = (length >= pen.shortest_microns) & (width >= narrowest) & (width <= widest)
    darkens = suspects.mean(density.strongest) > _LEAST_DARKENING * suspects.around(density.strongest, _BLUR_PIXELS)
    is_film, is_blot, is_stroke = (
        fits & (suspects.mean(roughness < roughest) > 0.5) & (length >= shortest * width)
        for roughest, shortest in (
            (_ROUGHEST_FILM, 0),
            (_ROUGHEST_BLOT, pen.shortest_widths),
            (_ROUGHEST_STROKE, max(pen.shortest_widths, _SHORTEST_STROKE)),
        )
    )
    is_proven = pen.proof is None or suspects.mean(pen.proof) > _LEAST_PROOF
    marks = suspects.select(is_film | (darkens & is_proven & (is_blot | is_stroke)))
    is_stain = marks.sum() < suspects.mask.sum() / 2 or (suspects.mask & tissue).sum() > tissue.sum() / 2
    return suspects.select(is_film) if is_stain else marks, bool(is_stain)


def _strays(pen: _Pen, thin: Mask, density: Density) -> Mask:
    """Once a pen is known to have been used, its colour alone on glass is ink too: streaks, specks and handwriting."""
    traces = Regions(thin)
    is_alone = traces.around(density.strongest < _BARE_GLASS, _BLUR_PIXELS) > 0.75
    return traces.select(is_alone & (traces.mean(pen.full) > 0))
