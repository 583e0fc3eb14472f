"""Any part of a slide at any size, in bounded memory, from whatever levels it has."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from pathembed.pathology.source import Extent, Pixels, Size, Window
from pathembed.pathology.sources.slide import SlideLevel

TILE_SIDE = 512
_NEAR_ENOUGH = 1.05  # a level of 4.0003 serves for 4
_BLOCK = (4096, 512)  # low, because a file in strips is decoded at its whole width


class Area(NamedTuple):
    """In level-0 pixels."""

    left: float
    top: float
    right: float
    bottom: float


def coarsest_zoom(size: Extent) -> int:
    """How many halvings make the slide fit in one tile."""
    return max(0, math.ceil(math.log2(max(size) / TILE_SIDE)))


def tile_area(size: Extent, halvings: int, column: int, row: int) -> tuple[Area, Size] | None:
    """Tiles at the right and bottom edges are smaller. None if there is no such tile."""
    if not 0 <= halvings <= coarsest_zoom(size):
        return None
    scale, span = 2**halvings, TILE_SIDE * 2**halvings
    if not (0 <= (left := column * span) < size[0] and 0 <= (top := row * span) < size[1]):
        return None
    area = Area(left, top, min(left + span, size[0]), min(top + span, size[1]))
    return area, (math.ceil((area.right - left) / scale), math.ceil((area.bottom - top) / scale))


def read_area(
    levels: Sequence[SlideLevel], area: Area, size: Size, on_block: Callable[[], object] = lambda: None
) -> Pixels:
    """White beyond the slide. `levels` are finest first, and `on_block` may raise."""
    scale = (area.right - area.left) / size[0], (area.bottom - area.top) / size[1]
    level = [levels[0], *(each for each in levels if each.downsample[0] <= max(scale) * _NEAR_ENOUGH)][-1]
    across, down = (
        _cuts(area[axis], scale[axis], size[axis], level.downsample[axis], level.source.size[axis], _BLOCK[axis])
        for axis in (0, 1)
    )
    blocks = list(itertools.product(down, across))
    windows = [Window(x.start, y.start, len(x), len(y)) for (_, y), (_, x) in blocks]
    pixels = np.full((size[1], size[0], 3), 255, np.uint8)
    for ((rows, _), (columns, _)), region in zip(blocks, level.source.read(windows) if windows else (), strict=True):
        method = cv2.INTER_AREA if region.shape[1] >= len(columns) else cv2.INTER_LINEAR
        small = cv2.resize(region, (len(columns), len(rows)), interpolation=method)
        pixels[rows.start : rows.stop, columns.start : columns.stop] = small
        on_block()
    return pixels


def _cuts(start: float, scale: float, count: int, downsample: float, side: int, most: int) -> list[tuple[range, range]]:
    """Along one axis: runs of our pixels, each with the level's pixels that make it. Neighbours share their edges."""
    first = max(0, round(-start / scale))
    last = min(count, math.ceil(((side + 1) * downsample - start) / scale))  # a level's size may be rounded down
    edges = [*range(first, last, max(1, int(most * downsample / scale * _NEAR_ENOUGH))), last]
    cuts = []
    for low, high in itertools.pairwise(edges):
        begin, end = (round((start + each * scale) / downsample) for each in (low, high))
        begin = min(max(begin, 0), side - 1)
        cuts.append((range(low, high), range(begin, min(max(end, begin + 1), side))))
    return cuts
