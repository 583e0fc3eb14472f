"""A table of positions at another grid's size, as PyTorch's bicubic interpolation gives it."""

import math

import numpy as np
from numpy.typing import NDArray


def resized_positions(table: NDArray[np.float32], side: int, antialiases: bool) -> NDArray[np.float32]:
    """From [stored², width] to [side², width]."""
    if (stored := math.isqrt(len(table))) == side:
        return table
    weights = (_antialiased if antialiases else _four_taps)(stored, side)
    grid = np.einsum("yi,xj,ijc->yxc", weights, weights, table.reshape(stored, stored, -1), optimize=True)
    return np.asarray(grid.reshape(side * side, -1), np.float32)


def _antialiased(stored: int, side: int) -> NDArray[np.float64]:
    """Pillow's: the kernel widens by the shrinking factor, and is cut at the edges and renormalised."""
    weights = _cubic((np.arange(stored) - _centres(stored, side)) / max(1, stored / side), -0.5)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _four_taps(stored: int, side: int) -> NDArray[np.float64]:
    """The edge is repeated."""
    taps = np.arange(-2, stored + 2)
    return np.asarray(_cubic(taps - _centres(stored, side), -0.75) @ np.eye(stored)[taps.clip(0, stored - 1)])


def _centres(stored: int, side: int) -> NDArray[np.float64]:
    return np.asarray((np.arange(side)[:, None] + 0.5) * stored / side - 0.5)


def _cubic(offsets: NDArray[np.float64], a: float) -> NDArray[np.float64]:
    """Keys' kernel."""
    x = np.abs(offsets)
    return np.where(x < 1, ((a + 2) * x - a - 3) * x * x + 1, np.where(x < 2, a * (((x - 5) * x + 8) * x - 4), 0))
