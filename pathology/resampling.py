"""Which source pixels make a patch of a rescaled image, and how.

The arithmetic is that of ez-wsi-dicomweb 6.1.6, rounding included, so that classifiers trained on Google's
vectors keep working.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from pathembed.model.options import PATCH_SIZE
from pathembed.pathology.source import Pixels, Point, Size, Window


def resize_whole(pixels: Pixels, side: int) -> Pixels:
    """All of a patch at another size: by area if it shrinks, else bicubic, as for a rescaled image."""
    if pixels.shape[:2] == (side, side):
        return pixels
    method = cv2.INTER_AREA if min(pixels.shape[:2]) >= side else cv2.INTER_CUBIC
    patch = np.empty((side, side, 3), np.uint8)  # OpenCV would take Python's lock again to make it
    return np.asarray(cv2.resize(pixels, (side, side), patch, interpolation=method))


class _Span(NamedTuple):
    start: int
    length: int
    enlarged: int  # the length after enlarging
    skip: int  # enlarged pixels before the patch begins


def _span(origin: int, source: int, target: int) -> _Span:
    first, last = origin * source / target, (origin + PATCH_SIZE) * source / target
    if source >= target:
        start, stop, skip = round(first), round(last), 0
    else:
        start, stop = math.floor(first), math.ceil(last)
        skip = round((first - start) * target / source)
    # Rounding can leave Google's window a pixel short of a patch, and it then fails.
    enlarged = max(round(stop * target / source) - round(start * target / source), PATCH_SIZE)
    return _Span(start, stop - start, enlarged, min(skip, enlarged - PATCH_SIZE))


@dataclass(frozen=True)
class Resampling:
    """An image of one size seen at another."""

    source: Size
    target: Size

    @property
    def is_identity(self) -> bool:
        return self.source == self.target

    def windows(self, origins: Sequence[Point]) -> list[Window]:
        if self.is_identity:
            return [Window(x, y, PATCH_SIZE, PATCH_SIZE) for x, y in origins]
        across = {x: _span(x, self.source[0], self.target[0]) for x in {x for x, _ in origins}}
        down = {y: _span(y, self.source[1], self.target[1]) for y in {y for _, y in origins}}
        return [Window(across[x].start, down[y].start, across[x].length, down[y].length) for x, y in origins]

    def patch(self, origin: Point, window: Pixels) -> Pixels:
        if min(window.shape[:2]) >= PATCH_SIZE:
            return resize_whole(window, PATCH_SIZE)
        across, down = map(_span, origin, self.source, self.target)
        enlarged = np.asarray(
            cv2.resize(window, (across.enlarged, down.enlarged), interpolation=cv2.INTER_CUBIC), np.uint8
        )
        return enlarged[down.skip : down.skip + PATCH_SIZE, across.skip : across.skip + PATCH_SIZE]
