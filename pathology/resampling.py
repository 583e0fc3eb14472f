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
from pathembed.pathology.source import Extent, Origin, Pixels, Size, Window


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


def _span(origin: float, source: int, target: float, side: int) -> _Span:
    first, last = origin * source / target, (origin + side) * source / target
    if source >= target:
        start, stop, skip = round(first), round(last), 0
    else:
        start, stop = math.floor(first), math.ceil(last)
        skip = round((first - start) * target / source)
    # Rounding can leave Google's window a pixel short of a patch, and it then fails.
    enlarged = max(round(stop * target / source) - round(start * target / source), side)
    return _Span(start, stop - start, enlarged, min(skip, enlarged - side))


@dataclass(frozen=True)
class Resampling:
    """An image of one size seen at another, and cut into patches of `side` pixels."""

    source: Size
    target: Extent
    side: int = PATCH_SIZE

    @property
    def is_identity(self) -> bool:
        return self.source == self.target

    def windows(self, origins: Sequence[Origin]) -> list[Window]:
        if self.is_identity:
            return [Window(round(x), round(y), self.side, self.side) for x, y in origins]
        across = {x: _span(x, self.source[0], self.target[0], self.side) for x in {x for x, _ in origins}}
        down = {y: _span(y, self.source[1], self.target[1], self.side) for y in {y for _, y in origins}}
        return [Window(across[x].start, down[y].start, across[x].length, down[y].length) for x, y in origins]

    def patch(self, origin: Origin, window: Pixels) -> Pixels:
        if min(window.shape[:2]) >= (side := self.side):
            return resize_whole(window, side)
        across, down = map(_span, origin, self.source, self.target, (side, side), strict=True)
        enlarged = np.asarray(
            cv2.resize(window, (across.enlarged, down.enlarged), interpolation=cv2.INTER_CUBIC), np.uint8
        )
        return enlarged[down.skip : down.skip + side, across.skip : across.skip + side]
