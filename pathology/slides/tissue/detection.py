"""Finds tissue in a thumbnail.

Tissue absorbs light that this slide's glass does not, and is not ink. A strong colour is evidence enough. The fainter
the colour, the more grain it needs, because tints, shadows and a coverslip's margin are faint too, but smooth.

No threshold is taken from the histogram, as Otsu's method would: that cuts a slide that is all tissue in two, and
loses pale tissue beside dark.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from pathembed.pathology.slides.tissue import morphology
from pathembed.pathology.slides.tissue.density import Colour, Density, Grain, glass_colour
from pathembed.pathology.slides.tissue.ink import find_ink
from pathembed.pathology.slides.tissue.morphology import Mask
from pathembed.pathology.source import Pixels

# Optical densities. 0.01 is two or three levels of 255.
_STRONG_COLOUR = 0.12  # twice that of the most tinted glass seen
_STRONG_PINK = 0.05  # glass is seldom tinted in the hues of H&E
_FAINT_COLOUR = 0.025  # just above a JPEG's noise
_TRACE = 0.008  # of fat, whose thin walls are averaged with its empty cells
_FAINT_GREY = 0.055

_STRONG_PURITY = 0.25  # black ink and deep shadows have some colour, but less than this
_FAINT_PURITY = 0.15
_STAIN_HUES = (20, 195)  # haematoxylin, eosin, DAB and their mixtures
_PINK_HUES = (80, 170)
_YELLOW_HUES = (195, 290)  # old mounting medium
_GREY_GRAIN = 2  # grey levels a pixel: three times what coloured tissue needs

_WIDEST_GAP_MICRONS = 24
_LARGEST_HOLE_MICRONS = 150  # across: a fat cell or a small lumen
_LARGEST_SMUDGE_MICRONS = 100  # a lone speck up to this size needs a strong colour

# Grain and ink are judged at about this scale, where cells still show and a scanner's noise does not.
_COARSE_MPP = 12
_COARSE_SIDES = (32, 1024)  # pixels: enough to judge by, and few enough to bound the memory
_FINEST_MPP = 4  # of colour, for the same noise
_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class Found:
    """At the thumbnail's size. No pixel is in both."""

    tissue: Mask
    ink: Mask


def find_tissue(pixels: Pixels, mpp: float) -> Found:
    """`mpp` is the thumbnail's own scale."""
    coarse, coarse_mpp = _coarse(pixels, mpp)
    glass = glass_colour(coarse)
    ink, grainy, sheets = (morphology.resized(each, pixels.shape) for each in _survey(coarse, glass, coarse_mpp))
    strong, faint = _stained(pixels, glass, mpp)

    tissue = morphology.without_specks((strong | (faint & grainy) | sheets) & ~ink)
    tissue = morphology.without_gaps(tissue, _WIDEST_GAP_MICRONS / mpp)
    tissue |= _smooth_parts(tissue, faint & ~tissue & ~ink, coarse.shape)
    tissue &= strong | morphology.without_islands(tissue, _LARGEST_SMUDGE_MICRONS / mpp)
    return Found(morphology.without_holes(tissue, _LARGEST_HOLE_MICRONS / mpp) & ~ink, ink)


def _coarse(pixels: Pixels, mpp: float) -> tuple[Pixels, float]:
    (height, width, _), (shortest, longest) = pixels.shape, _COARSE_SIDES
    wanted = min(round(_COARSE_MPP / mpp), min(height, width) // shortest)
    factor = max(wanted, math.ceil(max(height, width) / longest))
    size = max(1, width // factor), max(1, height // factor)
    return np.asarray(cv2.resize(pixels, size, interpolation=cv2.INTER_AREA), np.uint8), mpp * factor


def _survey(coarse: Pixels, glass: Colour, mpp: float) -> tuple[Mask, Mask, Mask]:
    """Ink, grainy places, and wide sheets of grain with next to no colour: fat, or tissue that is stained grey."""
    density, grain = Density.of(coarse, glass), Grain.of(coarse)
    ink = find_ink(density, grain, mpp)
    grainy = grain.is_grainy & ~morphology.widened(ink, Grain.REACH)  # a stroke's ragged edge is not tissue's grain

    mean = Density.of(np.asarray(cv2.blur(coarse, (5, 5)), np.uint8), glass)
    has_trace = (mean.colour > _TRACE) & (mean.purity > _FAINT_PURITY) & mean.has_hue(*_STAIN_HUES)
    is_grey = (mean.strongest > 2 * _FAINT_GREY) & (grain.amount > _GREY_GRAIN)
    # Grain reaches out over the glass. Taking that margin off also removes dust and cracks; a sheet's rim grows back.
    sheets = morphology.narrowed(morphology.mostly(grainy & (has_trace | is_grey), Grain.SPAN), Grain.REACH + 1)
    sheets = morphology.spread(sheets & (mean.strongest > _TRACE), density.strongest > _FAINT_GREY, Grain.REACH + 1)
    return ink, morphology.widened(grainy, 1), sheets


def _stained(pixels: Pixels, glass: Colour, mpp: float) -> tuple[Mask, Mask]:
    """Where the colour is strong, and where it is at least faint. A scan without colour has only darkness to go by."""
    is_grey = all(np.array_equal(pixels[..., 0], pixels[..., channel]) for channel in (1, 2))
    side = int(_FINEST_MPP / mpp) | 1
    pixels = np.asarray(cv2.blur(pixels, (side, side)), np.uint8)
    strong, faint = np.zeros((2, *pixels.shape[:2]), bool)
    for top in range(0, len(pixels), _ROWS_AT_ONCE):
        rows = slice(top, top + _ROWS_AT_ONCE)
        density = Density.of(pixels[rows], glass)
        if is_grey:
            faint[rows] = density.strongest > _FAINT_GREY
            continue
        is_yellow, is_strong = density.has_hue(*_YELLOW_HUES), density.colour > _STRONG_COLOUR
        is_strong |= density.has_hue(*_PINK_HUES) & (density.colour > _STRONG_PINK)
        strong[rows] = is_strong & (density.purity > _STRONG_PURITY) & ~is_yellow
        faint[rows] = (density.colour > _FAINT_COLOUR) & (density.purity > _FAINT_PURITY) & (is_strong | ~is_yellow)
    return strong, faint


def _smooth_parts(tissue: Mask, faint: Mask, coarse_shape: tuple[int, ...]) -> Mask:
    """Mucin and oedema are as faint and smooth as a tint. But tissue surrounds them, and a tint runs off the scan."""
    regions = morphology.Regions(morphology.resized(faint, coarse_shape))
    is_part = (regions.around(morphology.resized(tissue, coarse_shape)) > 1 / 3) & ~regions.reaches_edge
    return faint & morphology.resized(morphology.widened(regions.select(is_part), 1), faint.shape)
