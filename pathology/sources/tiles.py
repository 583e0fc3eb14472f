"""Reads windows from a tiled image: each tile fetched once, in lists, ahead of its use, and dropped after it."""

import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import cv2
import numpy as np

from pathembed.pathology.parallel import map_in_threads
from pathembed.pathology.source import Pixels, Size, Window

TILES_IN_A_LIST = 100
_LISTS_AT_ONCE = 3
_LIST_BYTES = 24_000_000
_ROW_BYTES = 1_500_000
_HELD_BYTES = 96_000_000  # beyond this, a tile that is needed again is fetched again

Run = tuple[range, Window]  # the numbers of tiles that lie side by side, and what they cover
LoadTiles = Callable[[list[int]], Mapping[int, Pixels]]  # the numbers ascend


class Tiling(Protocol):
    size: Size
    tile_size: Size
    has_gaps: bool

    def place(self, number: int) -> Window: ...

    def tiles_under(self, window: Window) -> list[Run]:
        """For a window inside the image. Later tiles cover earlier ones."""
        ...


@dataclass
class FullTiling:
    """Tiles in rows from the top left, without gaps."""

    size: Size
    tile_size: Size
    has_gaps: bool = False

    def place(self, number: int) -> Window:
        row, column = divmod(number, -(-self.size[0] // self.tile_size[0]))
        return Window(column * self.tile_size[0], row * self.tile_size[1], *self.tile_size)

    def tiles_under(self, window: Window) -> list[Run]:
        (x, y, width, height), (tile_width, tile_height) = window, self.tile_size
        across, first, end = -(-self.size[0] // tile_width), x // tile_width, -(-(x + width) // tile_width)
        left, span = first * tile_width, (end - first) * tile_width
        return [
            (range(row * across + first, row * across + end), Window(left, row * tile_height, span, tile_height))
            for row in range(y // tile_height, -(-(y + height) // tile_height))
        ]

    def count_under(self, windows: Sequence[Window]) -> int:
        """A tile counts once for each window that it lies under."""
        (across, down), (tile_width, tile_height), count = self.size, self.tile_size, 0
        for x, y, width, height in windows:
            right, bottom = x + width, y + height
            if x < 0 or y < 0 or right > across or bottom > down:
                x, y, right, bottom = max(x, 0), max(y, 0), min(right, across), min(bottom, down)
            if x < right and y < bottom:
                count += (-(-right // tile_width) - x // tile_width) * (-(-bottom // tile_height) - y // tile_height)
        return count


class SparseTiling:
    """Tiles at stated positions. Where there is none, the slide was not scanned, and is white."""

    has_gaps = True

    def __init__(self, size: Size, tile_size: Size, positions: Sequence[Sequence[int]]) -> None:
        self.size, self.tile_size = size, tile_size
        self._places = [Window(x, y, *tile_size) for x, y in positions]
        self._by_cell = defaultdict(list)
        for number, place in enumerate(self._places):
            self._by_cell[place.x // place.width, place.y // place.height].append(number)

    def place(self, number: int) -> Window:
        return self._places[number]

    def tiles_under(self, window: Window) -> list[Run]:
        width, height = self.tile_size
        columns = range(window.x // width - 1, (window.x + window.width - 1) // width + 1)
        rows = range(window.y // height - 1, (window.y + window.height - 1) // height + 1)
        near = sorted(number for cell in itertools.product(columns, rows) for number in self._by_cell.get(cell, ()))
        return [(range(n, n + 1), self._places[n]) for n in near if self._places[n].overlap(window)]


@dataclass
class _Step:
    windows: range
    load: set[int] = field(default_factory=set)
    keep: set[int] = field(default_factory=set)


def read_windows(tiling: Tiling, load: LoadTiles, windows: Sequence[Window]) -> Iterator[Pixels]:
    """Neighbours in a row are assembled as one region, which halves the copies, and are views of it."""
    rows = list(_rows(windows))
    for (whole, width, lefts), region in zip(rows, _read_regions(tiling, load, [row[0] for row in rows]), strict=True):
        yield from [region[:, left - whole.x : left - whole.x + width] for left in lefts]


def _rows(windows: Sequence[Window]) -> Iterator[tuple[Window, int, list[int]]]:
    """For each row of neighbours: what it covers, the width of its windows, and their left edges."""
    for (y, width, height), alike in itertools.groupby(windows, key=operator.itemgetter(1, 2, 3)):
        first, *others = (window.x for window in alike)
        lefts, reach = [first], _ROW_BYTES // max(1, 3 * height) - width
        for x in others:
            if not 0 <= x - lefts[-1] <= width or x - lefts[0] > reach:
                yield Window(lefts[0], y, lefts[-1] + width - lefts[0], height), width, lefts
                lefts = []
            lefts.append(x)
        yield Window(lefts[0], y, lefts[-1] + width - lefts[0], height), width, lefts


def _read_regions(tiling: Tiling, load: LoadTiles, windows: Sequence[Window]) -> Iterator[Pixels]:
    image = Window(0, 0, *tiling.size)
    insides = [window.overlap(image) for window in windows]
    runs = [tiling.tiles_under(inside) if inside else [] for inside in insides]
    steps = _plan([{number for numbers, _ in each for number in numbers} for each in runs], tiling.tile_size)
    lists = [sorted(step.load) for step in steps]
    held: dict[int, Pixels] = {}
    loaded = map(load, lists) if len(lists) == 1 else map_in_threads(load, lists, _LISTS_AT_ONCE)
    for step, tiles in zip(steps, loaded, strict=True):
        held.update(tiles)
        for index in step.windows:
            yield _assemble(windows[index], insides[index], runs[index], held, tiling.has_gaps)
        held = {number: held[number] for number in step.keep}


def bytes_in_reading(tiles: int, tile_size: Size) -> int:
    """About the most that reading this many tiles holds at once, as they arrive and decoded."""
    tile_bytes = 3 * tile_size[0] * tile_size[1]
    loading = _LISTS_AT_ONCE * max(min(TILES_IN_A_LIST * tile_bytes, _LIST_BYTES), 4 * tile_bytes)
    return min(2 * tiles * tile_bytes, 2 * loading + max(_HELD_BYTES, 4 * tile_bytes))


def _plan(needs: list[set[int]], tile_size: Size) -> list[_Step]:
    tile_bytes = 3 * tile_size[0] * tile_size[1]
    most_loaded, most_held = min(TILES_IN_A_LIST, _LIST_BYTES // tile_bytes), max(4, _HELD_BYTES // tile_bytes)
    last_use = {number: index for index, need in enumerate(needs) for number in need}
    steps: list[_Step] = []
    held: set[int] = set()
    for index, need in enumerate(needs):
        if not steps or (need - held and len(steps[-1].load) + len(need - held) > most_loaded):
            wanted = sorted((number for number in held if last_use[number] >= index), key=last_use.__getitem__)
            held = set(wanted[:most_held])
            if steps:
                steps[-1].keep = set(held)
            steps.append(_Step(range(index, index)))
        steps[-1].windows = range(steps[-1].windows.start, index + 1)
        steps[-1].load |= need - held
        held |= need
    return steps


def _assemble(
    window: Window, inside: Window | None, runs: list[Run], tiles: Mapping[int, Pixels], has_gaps: bool
) -> Pixels:
    region = (np.empty if inside == window else np.zeros)((window.height, window.width, 3), np.uint8)
    if inside and has_gaps:
        region[inside.within(window)] = 255
    x, y, width, height = inside or window
    # Tiles side by side are copied in one call, since each call hands Python's lock to another thread.
    for numbers, place in runs:
        left, right = max(x, place.x), min(x + width, place.x + place.width)
        top, bottom = max(y, place.y), min(y + height, place.y + place.height)
        rows = slice(top - place.y, bottom - place.y)
        parts = [tiles[number][rows] for number in numbers]
        parts[-1] = parts[-1][:, : right - place.x - place.width + place.width // len(numbers)]
        parts[0] = parts[0][:, left - place.x :]
        target = region[top - window.y : bottom - window.y, left - window.x : right - window.x]
        if (joined := cv2.hconcat(parts, target)) is not target:  # OpenCV makes a new array if it cannot use ours
            target[...] = joined
    return region
