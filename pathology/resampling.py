"""Which source pixels make a patch of a rescaled image, and how.

The arithmetic is that of ez-wsi-dicomweb 6.1.6, rounding included, so that classifiers trained on Google's
vectors keep working.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from pathembed.model.options import PATCH_SIZE
from pathembed.pathology.source import Pixels, Point, Size, Window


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

    def window(self, origin: Point) -> Window:
        if self.is_identity:
            return Window(*origin, PATCH_SIZE, PATCH_SIZE)
        across, down = self._spans(origin)
        return Window(across.start, down.start, across.length, down.length)

    def patch(self, origin: Point, window: Pixels) -> Pixels:
        if window.shape[:2] == (PATCH_SIZE, PATCH_SIZE):
            return window
        if min(window.shape[:2]) >= PATCH_SIZE:
            return np.asarray(cv2.resize(window, (PATCH_SIZE, PATCH_SIZE), interpolation=cv2.INTER_AREA))
        across, down = self._spans(origin)
        enlarged = np.asarray(
            cv2.resize(window, (across.enlarged, down.enlarged), interpolation=cv2.INTER_CUBIC), np.uint8
        )
        return enlarged[down.skip : down.skip + PATCH_SIZE, across.skip : across.skip + PATCH_SIZE]

    def _spans(self, origin: Point) -> tuple[_Span, _Span]:
        return _span(origin[0], self.source[0], self.target[0]), _span(origin[1], self.source[1], self.target[1])
