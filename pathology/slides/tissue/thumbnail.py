"""A small picture of a whole slide, made in bounded memory from whatever levels it has."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from pathembed.pathology.source import Pixels, Window
from pathembed.pathology.sources.slide import Slide

_PIXELS_ACROSS_A_PATCH = 28
_USEFUL_SIDE = 900
_LONGEST_SIDE = 2048
_BLOCK = (2048, 256)  # low, because a file in strips is decoded at its whole width
_SPAN = 16_384


@dataclass(frozen=True)
class Thumbnail:
    pixels: Pixels
    downsample: tuple[float, float]  # level-0 pixels to one of ours


def first_pixel(edges: NDArray[np.float64]) -> NDArray[np.int64]:
    """The first whose centre is at or beyond each edge. Patches and masks both use it, so shared edges agree."""
    return np.ceil(edges - 0.5 - 1e-6).astype(np.int64)


def make_thumbnail(slide: Slide, patch_size_level0: int, on_block: Callable[[], object] = lambda: None) -> Thumbnail:
    """Each pixel is the mean of a square of one level's, so how that level is tiled makes no difference."""
    enough = min(patch_size_level0 / _PIXELS_ACROSS_A_PATCH, max(slide.size) / _USEFUL_SIDE)
    wanted = max(enough, max(slide.size) / _LONGEST_SIDE, 1)
    level = [slide.levels[0], *(each for each in slide.levels if each.downsample[0] <= wanted * 1.5)][-1]
    factor = min(max(1, math.ceil(wanted / level.downsample[0] - 0.05)), *level.source.size)
    width, height = (side // factor for side in level.source.size)
    pixels = np.empty((height, width, 3), np.uint8)
    across, down = (max(1, side // factor) for side in _BLOCK)
    span = across * (_SPAN // _BLOCK[0])
    for top, left in itertools.product(range(0, height, span), range(0, width, span)):
        blocks = [
            Window(x, y, min(across, width - x), min(down, min(top + span, height) - y))
            for y in range(top, min(top + span, height), down)
            for x in range(left, min(left + span, width), across)
        ]
        regions = level.source.read([Window(*(value * factor for value in block)) for block in blocks])
        for block, region in zip(blocks, regions, strict=True):
            small = cv2.resize(region, (block.width, block.height), interpolation=cv2.INTER_AREA)
            pixels[block.within(Window(0, 0, width, height))] = small
            on_block()
    return Thumbnail(pixels, (level.downsample[0] * factor, level.downsample[1] * factor))
