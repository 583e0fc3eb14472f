"""Reads windows from a tiled image: each tile fetched once, in lists, ahead of its use, and dropped after it."""

import itertools
import math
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

Placement = tuple[int, Window]  # a tile's number, and where it lies
LoadTiles = Callable[[list[int]], Mapping[int, Pixels]]


class Tiling(Protocol):
    size: Size
    tile_size: Size
    has_gaps: bool

    def place(self, number: int) -> Window: ...

    def tiles_under(self, window: Window) -> list[Placement]:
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

    def tiles_under(self, window: Window) -> list[Placement]:
        width, height = self.tile_size
        across = -(-self.size[0] // width)
        return [
            (row * across + column, Window(column * width, row * height, width, height))
            for row, column in itertools.product(*self._rows_and_columns(window))
        ]

    def count_under(self, window: Window) -> int:
        inside = window.overlap(Window(0, 0, *self.size))
        return math.prod(map(len, self._rows_and_columns(inside))) if inside else 0

    def _rows_and_columns(self, window: Window) -> tuple[range, range]:
        width, height = self.tile_size
        return (
            range(window.y // height, (window.y + window.height - 1) // height + 1),
            range(window.x // width, (window.x + window.width - 1) // width + 1),
        )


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

    def tiles_under(self, window: Window) -> list[Placement]:
        width, height = self.tile_size
        columns = range(window.x // width - 1, (window.x + window.width - 1) // width + 1)
        rows = range(window.y // height - 1, (window.y + window.height - 1) // height + 1)
        near = sorted(number for cell in itertools.product(columns, rows) for number in self._by_cell.get(cell, ()))
        return [(number, self._places[number]) for number in near if self._places[number].overlap(window)]


@dataclass
class _Step:
    windows: range
    load: set[int] = field(default_factory=set)
    keep: set[int] = field(default_factory=set)


def read_windows(tiling: Tiling, load: LoadTiles, windows: Sequence[Window]) -> Iterator[Pixels]:
    """Neighbours in a row are assembled as one region, which halves the copies, and are views of it."""
    rows = list(_rows(windows))
    regions = _read_regions(tiling, load, [Window(*row[0][:2], _span(row[0], row[-1]), row[0].height) for row in rows])
    for row, region in zip(rows, regions, strict=True):
        for window in row:
            yield region[:, window.x - row[0].x : _span(row[0], window)]


def _span(first: Window, last: Window) -> int:
    return last.x + last.width - first.x


def _rows(windows: Sequence[Window]) -> Iterator[list[Window]]:
    row: list[Window] = []
    for window in windows:
        goes_on = row and window[1:] == row[-1][1:] and 0 <= window.x - row[-1].x <= window.width
        if row and not (goes_on and 3 * window.height * _span(row[0], window) <= _ROW_BYTES):
            yield row
            row = []
        row.append(window)
    yield from filter(None, [row])


def _read_regions(tiling: Tiling, load: LoadTiles, windows: Sequence[Window]) -> Iterator[Pixels]:
    insides = [window.overlap(Window(0, 0, *tiling.size)) for window in windows]
    placements = [tiling.tiles_under(inside) if inside else [] for inside in insides]
    steps = _plan([{number for number, _ in each} for each in placements], tiling.tile_size)
    lists = [sorted(step.load) for step in steps]
    held: dict[int, Pixels] = {}
    loaded = map(load, lists) if len(lists) == 1 else map_in_threads(load, lists, _LISTS_AT_ONCE)
    for step, tiles in zip(steps, loaded, strict=True):
        held.update(tiles)
        for index in step.windows:
            yield _assemble(windows[index], insides[index], placements[index], held, tiling.has_gaps)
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
    window: Window, inside: Window | None, placements: list[Placement], tiles: Mapping[int, Pixels], has_gaps: bool
) -> Pixels:
    region = (np.empty if inside == window else np.zeros)((window.height, window.width, 3), np.uint8)
    if inside and has_gaps:
        region[inside.within(window)] = 255
    x, y, width, height = inside or window
    # Tiles side by side are copied in one call, since each call hands Python's lock to another thread.
    for _, run in itertools.groupby(placements, key=lambda each: each[0] if has_gaps else each[1].y):
        numbers, places = zip(*run, strict=True)
        left, right = max(x, places[0].x), min(x + width, places[-1].x + places[-1].width)
        top, bottom = max(y, places[0].y), min(y + height, places[0].y + places[0].height)
        parts = [
            tiles[number][top - place.y : bottom - place.y, max(0, left - place.x) : right - place.x]
            for number, place in zip(numbers, places, strict=True)
        ]
        target = region[top - window.y : bottom - window.y, left - window.x : right - window.x]
        if (joined := cv2.hconcat(parts, target)) is not target:  # OpenCV makes a new array if it cannot use ours
            target[...] = joined
    return region
