"""A coarser level for a slide that lacks one. Each block is made when it is first needed, and kept as JPEG."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
import simplejpeg

from pathembed.net.cache import Cache
from pathembed.pathology.source import Pixels, Size, Source, Window
from pathembed.pathology.sources.slide import SlideLevel

_FACTOR = 4
_BLOCK_WIDTH, _BLOCK_HEIGHT = 1024, 128  # low, because a file in strips is decoded at its whole width


def reduced_level(level: SlideLevel, blocks: Cache, key: Hashable, on_block: Callable[[], object]) -> SlideLevel:
    """`key` names the level among those that share `blocks`, and `on_block` may raise."""
    across, down = level.downsample
    return SlideLevel(_Reduced(level.source, blocks, key, on_block), (across * _FACTOR, down * _FACTOR))


@dataclass(frozen=True)
class _Reduced:
    finer: Source
    blocks: Cache
    key: Hashable
    on_block: Callable[[], object]

    @property
    def size(self) -> Size:
        width, height = self.finer.size
        return max(1, width // _FACTOR), max(1, height // _FACTOR)

    def profile(self) -> bytes | None:
        return self.finer.profile()

    def read(self, windows: Sequence[Window]) -> Iterator[Pixels]:
        return map(self._region, windows)

    def _region(self, window: Window) -> Pixels:
        region = np.zeros((window.height, window.width, 3), np.uint8)
        tops = range(window.y - window.y % _BLOCK_HEIGHT, window.y + window.height, _BLOCK_HEIGHT)
        lefts = range(window.x - window.x % _BLOCK_WIDTH, window.x + window.width, _BLOCK_WIDTH)
        for top, left in itertools.product(tops, lefts):
            block = Window(left, top, _BLOCK_WIDTH, _BLOCK_HEIGHT).overlap(Window(0, 0, *self.size))
            if block and (part := block.overlap(window)):
                region[part.within(window)] = self._block(block)[part.within(block)]
                self.on_block()
        return region

    def _block(self, block: Window) -> Pixels:
        def make() -> bytes:
            (pixels,) = self.finer.read([Window(*(each * _FACTOR for each in block))])
            small = cv2.resize(pixels, (block.width, block.height), interpolation=cv2.INTER_AREA)
            return bytes(simplejpeg.encode_jpeg(small, 92, colorsubsampling="444"))

        return np.asarray(simplejpeg.decode_jpeg(self.blocks.get((self.key, block), make)))
