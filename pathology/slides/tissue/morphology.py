"""Operations on masks. Widths are in pixels."""

from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Measure = NDArray[np.floating[Any]]


def widened(mask: Mask, margin: float) -> Mask:
    return _apply(cv2.MORPH_DILATE, mask, 2 * margin + 1)


def narrowed(mask: Mask, margin: float) -> Mask:
    return _apply(cv2.MORPH_ERODE, mask, 2 * margin + 1)


def without_gaps(mask: Mask, width: float) -> Mask:
    return _apply(cv2.MORPH_CLOSE, mask, width)


def mostly(mask: Mask, width: int) -> Mask:
    """Where more than half of the square around a pixel is in the mask."""
    return np.asarray(cv2.blur(mask.astype(np.uint8) * 255, (width, width)) > 127)


def without_specks(mask: Mask) -> Mask:
    """Drops pixels with fewer than two neighbours."""
    return np.asarray(mask & (cv2.boxFilter(mask.view(np.uint8), -1, (3, 3), normalize=False) >= 3))


def without_holes(mask: Mask, width: float) -> Mask:
    """Fills enclosed holes that have at most the area of a square of this width."""
    _, labels, stats, _ = cv2.connectedComponentsWithStats((~mask).view(np.uint8), connectivity=4)
    is_hole = stats[:, cv2.CC_STAT_AREA] <= width**2
    is_hole[_edge(labels)] = False
    return np.asarray(mask | is_hole[np.asarray(labels, np.int32)])


def without_islands(mask: Mask, width: float) -> Mask:
    return ~without_holes(~mask, width)


def spread(seeds: Mask, through: Mask, distance: float) -> Mask:
    """The seeds, and what can be reached from them within a distance without leaving `through`."""
    for _ in range(round(distance)):
        seeds = seeds | (widened(seeds, 1) & through)
    return seeds


def resized(mask: Mask, shape: tuple[int, ...]) -> Mask:
    return np.asarray(cv2.resize(mask.astype(np.uint8) * 255, (shape[1], shape[0])) > 127)


def _apply(operation: int, mask: Mask, width: float) -> Mask:
    side = max(3, int(width) | 1)
    kernel = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))
    return np.asarray(cv2.morphologyEx(mask.view(np.uint8), operation, kernel), bool)


class Regions:
    """The connected parts of a mask. A measure is an array with an entry for each, after one for the background."""

    def __init__(self, mask: Mask) -> None:
        self._count, labels, stats, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
        self.mask, self._labels = mask, np.asarray(labels, np.int32)
        self._owners = self._labels[mask]
        self._depth = cv2.distanceTransform(np.pad(mask, 1).view(np.uint8), cv2.DIST_L2, 3)[1:-1, 1:-1][mask]
        self.length: Measure = np.hypot(stats[:, cv2.CC_STAT_WIDTH], stats[:, cv2.CC_STAT_HEIGHT])
        self.width: Measure = np.zeros(self._count, np.float32)  # at the widest place
        np.maximum.at(self.width, self._owners, 2 * self._depth)
        self.reaches_edge: Mask = np.isin(np.arange(self._count), _edge(self._labels))

    def mean(self, values: NDArray[Any]) -> Measure:
        """Weighted towards the middle, since a region's outline has the contrast of any edge."""
        return self._average(self._owners, values[self.mask], self._depth**2)

    def around(self, values: NDArray[Any], gap: int = 0) -> Measure:
        """The mean over a band two pixels wide, at this distance outside."""
        square = np.ones((2 * (gap + 2) + 1,) * 2, np.uint8)
        nearby = cv2.dilate(self._labels.astype(np.float32), square)
        band = (nearby > 0) & ~(widened(self.mask, gap) if gap else self.mask)
        return self._average(nearby[band].astype(np.int32), values[band], np.ones(band.sum(), np.float32))

    def select(self, chosen: Mask) -> Mask:
        return np.asarray(chosen[self._labels] & self.mask)

    def _average(self, owners: NDArray[np.int32], values: NDArray[Any], weights: NDArray[Any]) -> Measure:
        sums, totals = (np.bincount(owners, each, self._count) for each in (values * weights, weights))
        return np.asarray(sums / np.maximum(totals, 1e-6))


def _edge(labels: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
