"""Patches' values as a small image over the whole slide."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_MOST_VALUES = 8_000_000  # a byte each
_CELLS_ACROSS_A_PATCH = 8  # where patches share no grid
_STEPS = 2**16  # sums of whole numbers leave exactly nothing outside the patches


class Raster(NamedTuple):
    values: NDArray[np.float32]  # [rows,columns,K], from the slide's top left corner
    cell: int  # the slide's pixels in one of these, across and down alike: Slim can draw no other ratio


def rasterise(boxes: NDArray[np.int64], values: NDArray[np.float32], size: tuple[int, int]) -> Raster:
    """`boxes` is [N,4]: left, top, right and bottom. `values` is [N,K], from 0 to 1.

    A cell has the mean of the patches over it, by area, and 0 if its centre is in none.
    """
    cell = max(
        int(np.gcd.reduce(boxes, axis=None)),
        int((boxes[:, 2:] - boxes[:, :2]).min()) // _CELLS_ACROSS_A_PATCH,
        math.ceil(math.sqrt(size[0] * size[1] * values.shape[1] / _MOST_VALUES)),
    )
    boxes, shape = boxes.clip(0, [*size, *size]), (-(-size[1] // cell), -(-size[0] // cell))
    areas = _sums(boxes, np.ones(len(boxes), np.int64), cell, shape)
    is_covered = (areas > 0) & (_sums(_cells_of(boxes, cell, shape), np.ones(len(boxes), np.int64), 1, shape) > 0)
    image = np.zeros((*shape, values.shape[1]), np.float32)
    for index, column in enumerate(np.rint(values.T.clip(0, 1) * _STEPS).astype(np.int64)):
        image[is_covered, index] = _sums(boxes, column, cell, shape)[is_covered] / (areas[is_covered] * _STEPS)
    return Raster(image, cell)


def _cells_of(boxes: NDArray[np.int64], cell: int, shape: tuple[int, int]) -> NDArray[np.int64]:
    """Those with their centres in each box, and one at least. Gaps of a pixel, from rounding, are closed."""
    starts, ends = boxes[:, :2], boxes[:, 2:]
    middles = (starts + ends) // (2 * cell)
    first, last = (2 * (starts - 1) + cell) // (2 * cell), (2 * (ends + 1) + cell) // (2 * cell)
    return np.hstack([np.minimum(first, middles), np.maximum(last, middles + 1)]).clip(0, shape[::-1] * 2)


def _sums(boxes: NDArray[np.int64], weights: NDArray[np.int64], cell: int, shape: tuple[int, int]) -> NDArray[np.int64]:
    """Over each cell: every box's weight, times its area in the cell. Edges are marked, and then summed along."""

    def edges(starts: NDArray[np.int64], ends: NDArray[np.int64]) -> list[tuple[NDArray[np.int64], NDArray[np.int64]]]:
        (first, before), (last, within) = np.divmod(starts, cell), np.divmod(ends, cell)
        return [(first, cell - before), (first + 1, before), (last, within - cell), (last + 1, -within)]

    marks = np.zeros((shape[0] + 2, shape[1] + 2), np.int64)
    for (rows, down), (columns, across) in itertools.product(edges(*boxes.T[1::2]), edges(*boxes.T[::2])):
        np.add.at(marks, (rows, columns), weights * down * across)
    return marks.cumsum(axis=0, out=marks).cumsum(axis=1, out=marks)[:-2, :-2]
