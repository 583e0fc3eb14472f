"""Small squares spread over an image, for the few questions that a header cannot answer."""

import itertools

import numpy as np

from pathembed.pathology.source import Size, Window

_SIDE = 24


def spread_over(size: Size, across: int) -> list[Window]:
    side = min(_SIDE, *size)
    xs, ys = (np.linspace(0, each - side, 2 * across + 1)[1::2].astype(int).tolist() for each in size)
    return [Window(x, y, side, side) for y, x in itertools.product(ys, xs)]
