"""Finds tissue in a thumbnail.

Tissue is what has colour against this slide's own glass and is not ink. No threshold is taken from the histogram,
as Otsu's method would: that cuts a slide that is all tissue in two, and loses pale tissue beside dark.
"""

from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from pathology.source import Pixels

Mask = NDArray[np.bool_]

_FAINTEST_STAIN = 7  # levels between the channels, once glass is white
_FAINTEST_GREY = 14  # levels below white, for a slide without colour
_NARROWEST_INK_MICRONS = 20
_WIDEST_GAP_MICRONS = 24
_LARGEST_HOLE_MICRONS = 150  # across: a fat cell or a small lumen


def find_tissue(pixels: Pixels, mpp: float) -> Mask:
    """`mpp` is the thumbnail's own scale."""
    roughness = _roughness(pixels)
    balanced = cv2.multiply(pixels, (*(255 / _glass(pixels, roughness)), 0))
    red, green, blue = (channel.astype(np.int16) for channel in cv2.split(balanced))
    lightest, darkest = np.maximum(np.maximum(red, green), blue), np.minimum(np.minimum(red, green), blue)
    if (
        np.array_equal(pixels[..., 0], pixels[..., 1])
        and np.array_equal(pixels[..., 1], pixels[..., 2])
        and _is_textured(roughness, darkest < 255 - _FAINTEST_GREY)
    ):
        return _tidy((darkest < 255 - _FAINTEST_GREY) & (darkest > 20), mpp)

    # Shadows, dust and black ink are dark without colour.
    stained = lightest - darkest >= np.maximum(_FAINTEST_STAIN, (255 - darkest) // 10)
    cool = ((green - red > 10) & (green - red > (blue - green) // 2) & (red < 190)) | (
        blue - np.maximum(red, green) > 80
    )
    # Over a slide that is mostly blue or green and has texture, that colour is its stain.
    is_stain = (stained & cool).sum() > (stained & ~cool).sum() and _is_textured(roughness, stained & cool)
    flat = roughness <= 3
    red_ink = (red - np.maximum(green, blue) > 80) & (blue - green < 25) & flat
    # Collagen and counterstains are blue as well; unlike ink, they have texture.
    textured_blue = _textured_regions(cool & (blue - green > 10), flat)
    ink = (cool & flat if is_stain else cool & ~textured_blue) | red_ink | ((lightest < 70) & ~stained)
    ink = _morph(_morph(ink, cv2.MORPH_OPEN, _NARROWEST_INK_MICRONS / mpp), cv2.MORPH_DILATE, max(5, 16 / mpp))
    ink |= (
        _morph(ink, cv2.MORPH_DILATE, 7) & (red > blue) & (abs(blue - green) < (red - green) // 5)
    )  # red ink's blurred edge
    return _tidy(stained & ~ink, mpp) & ~ink


def _roughness(pixels: Pixels) -> NDArray[Any]:
    """The range of grey in each pixel's neighbourhood."""
    return cv2.morphologyEx(cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY), cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))


def _is_textured(roughness: NDArray[Any], where: Mask) -> bool:
    return bool(where.any() and np.median(roughness[where]) > 4)


def _textured_regions(mask: Mask, flat: Mask) -> Mask:
    count, labels = cv2.connectedComponents(mask.astype(np.uint8))
    regions = labels[mask].astype(np.intp)
    is_textured = np.bincount(regions[flat[mask]], minlength=count) < 0.25 * np.bincount(regions, minlength=count)
    return np.asarray(is_textured[labels.astype(np.int32, copy=False)], bool)


def _glass(pixels: Pixels, roughness: NDArray[Any]) -> NDArray[np.float64]:
    """The colour of smooth, bright places that are not pink. Scanners fill what they skipped with pure white."""
    sample = pixels[::3, ::3][roughness[::3, ::3] <= 4].astype(np.int16)
    red, green, blue = sample.T
    lightest, darkest = sample.max(axis=1, initial=0), sample.min(axis=1, initial=255)
    glass = sample[(darkest > 150) & (darkest < 254) & (lightest - darkest < 30) & (np.minimum(red, blue) - green < 7)]
    enough = len(glass) > 0.01 * pixels[::3, ::3, 0].size
    return np.asarray(np.median(glass, axis=0) if enough else [255, 255, 255], float)


def _morph(mask: Mask, operation: int, width: float) -> Mask:
    side = max(3, int(width) | 1)
    kernel = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))
    return np.asarray(cv2.morphologyEx(mask.astype(np.uint8), operation, kernel), bool)


def _tidy(mask: Mask, mpp: float) -> Mask:
    """Drops lone pixels, bridges cracks and fills small holes."""
    neighbours = cv2.boxFilter(mask.astype(np.uint8), -1, (3, 3), normalize=False)
    mask = _morph(mask & (neighbours >= 3), cv2.MORPH_CLOSE, _WIDEST_GAP_MICRONS / mpp)
    _, labels, stats, _ = cv2.connectedComponentsWithStats((~mask).astype(np.uint8), connectivity=4)
    is_hole = stats[:, cv2.CC_STAT_AREA] <= (_LARGEST_HOLE_MICRONS / mpp) ** 2
    is_hole[np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])] = False
    return np.asarray(mask | is_hole[labels.astype(np.int32, copy=False)], bool)
