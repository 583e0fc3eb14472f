"""An image stored as a grid of pieces of any size: a TIFF's tiles or strips, Zarr's chunks, regions of a CZI.

Pieces that suit the tile path go into it as they are. Others are cut, or joined, into tiles that do.
"""

import abc
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from pathembed.pathology.errors import SlideError
from pathembed.pathology.parallel import map_in_shares
from pathembed.pathology.source import Pixels, Size, Window
from pathembed.pathology.sources.slide import require_plausible_size
from pathembed.pathology.sources.tiles import FullTiling, read_windows

_SUITABLE_SIDES = range(64, 2049)
_WIDE_TILE = (4096, 64)  # a strip is decoded again for each list of tiles, so a list should span it and be low
_BYTES_AT_ONCE = 8_000_000
_LARGEST_SEGMENT = 1_000_000_000  # bytes, decoded


class SegmentedSource[T](abc.ABC):
    def __init__(self, size: Size, segment_size: Size, pixel_bytes: int = 3) -> None:
        self.size, self.segments = size, FullTiling(size, segment_size)
        self._segment_bytes = segment_size[0] * segment_size[1] * max(3, pixel_bytes)
        require_plausible_size(size)
        if min(*size, *segment_size) < 1:
            raise SlideError(f"The header is damaged: it claims {size} pixels, in pieces of {segment_size}.")
        if self._segment_bytes > _LARGEST_SEGMENT:
            raise SlideError(
                f"The image claims to be compressed in pieces of {segment_size[0]:,} x {segment_size[1]:,} pixels, too "
                "large to decode. If that is so, convert it to tiles: vips tiffsave IN OUT.tif --tile --pyramid"
            )
        self._tiles = FullTiling(size, _tile_size(*segment_size))
        self._large: tuple[int, Pixels] | None = None
        self._large_lock = threading.Lock()

    @abc.abstractmethod
    def _fetch(self, numbers: list[int]) -> Sequence[T]:
        """It may wait on a disk or a network."""

    @abc.abstractmethod
    def _decode(self, number: int, fetched: T) -> Pixels:
        """At least the part of the segment that is inside the image. It never waits."""

    def profile(self) -> bytes | None:
        return None

    def read(self, windows: Sequence[Window]) -> Iterator[Pixels]:
        return read_windows(self._tiles, self._load, windows)

    def inside(self, number: int) -> Window:
        """The part of a segment that is inside the image."""
        x, y, width, height = self.segments.place(number)
        return Window(x, y, min(width, self.size[0] - x), min(height, self.size[1] - y))

    def _load(self, numbers: list[int]) -> dict[int, Pixels]:
        if self._tiles == self.segments:
            return dict(zip(numbers, self._decoded(numbers), strict=True))
        tiles, users = {}, defaultdict(list)
        for number in numbers:
            place = self._tiles.place(number).overlap(Window(0, 0, *self.size))
            assert place
            tiles[number] = np.empty((place.height, place.width, 3), np.uint8)
            for segment in (each for run, _ in self.segments.tiles_under(place) for each in run):
                users[segment].append((place, tiles[number]))

        def paste(segment: int, pixels: Pixels) -> None:
            whole = self.inside(segment)
            for place, tile in users[segment]:
                if shared := place.overlap(whole):
                    tile[shared.within(place)] = pixels[shared.within(whole)]

        wanted, step = sorted(users), _BYTES_AT_ONCE // self._segment_bytes
        if step:
            for some in (wanted[start : start + step] for start in range(0, len(wanted), step)):
                for segment, pixels in zip(some, self._decoded(some), strict=True):
                    paste(segment, pixels)
            return tiles
        with self._large_lock:  # one at a time, and the last is kept: it may be the whole image
            for segment in wanted:
                if not self._large or self._large[0] != segment:
                    self._large = None
                    self._large = segment, self._decode(segment, self._fetch([segment])[0])
                paste(*self._large)
        return tiles

    def _decoded(self, numbers: list[int]) -> list[Pixels]:
        return map_in_shares(lambda each: self._decode(*each), list(zip(numbers, self._fetch(numbers), strict=True)))


def _tile_size(width: int, height: int) -> Size:
    if width >= _SUITABLE_SIDES.stop:
        return _WIDE_TILE
    across, down = (side if side in _SUITABLE_SIDES else 256 // side * side or 256 for side in (width, height))
    return across, down
