"""Tiles show the right pixels, whatever levels a slide has."""

import math

import cv2
import numpy as np
import pytest

from pathembed.net.cache import Cache
from pathembed.pathology.deep_zoom import TILE_SIDE, Area, coarsest_zoom, read_area, tile_area
from pathembed.pathology.sources.picture.source import Picture
from pathembed.pathology.sources.reduced_level import reduced_level
from pathembed.pathology.sources.slide import SlideLevel

SIZE = 4603, 1301
_GRAIN = np.random.default_rng(0).integers(256, size=(SIZE[1] // 40, SIZE[0] // 40, 3), dtype=np.uint8)
PIXELS = cv2.resize(_GRAIN, SIZE, interpolation=cv2.INTER_CUBIC)


def shrunk(size):
    return cv2.resize(PIXELS, size, interpolation=cv2.INTER_AREA)


def levels_of(*factors):
    sizes = [(int(SIZE[0] / each), int(SIZE[1] / each)) for each in factors]
    return [SlideLevel(Picture(shrunk(size)), (SIZE[0] / size[0], SIZE[1] / size[1])) for size in sizes]


def whole(levels, halvings):
    span = TILE_SIDE << halvings
    columns, rows = (range(-(-side // span)) for side in SIZE)
    return np.vstack([np.hstack([read_area(levels, *tile_area(SIZE, halvings, x, y)) for x in columns]) for y in rows])


@pytest.mark.parametrize("factors", [(1,), (1, 4, 16), (1, 2.7, 9.3)])
def test_tiles_join_into_the_slide_at_every_zoom(factors):
    levels = levels_of(*factors)
    assert np.array_equal(whole(levels, 0), PIXELS)
    for halvings in range(1, coarsest_zoom(SIZE) + 1):
        joined, scale = whole(levels, halvings), 2**halvings
        assert joined.shape[:2] == (-(-SIZE[1] // scale), -(-SIZE[0] // scale))
        width, height = SIZE[0] // scale, SIZE[1] // scale
        truth = cv2.resize(PIXELS[: height * scale, : width * scale], (width, height), interpolation=cv2.INTER_AREA)
        error, of_a_shift = (
            np.abs(joined[:height, :width].astype(int) - each).mean() for each in (truth, np.roll(truth, 1, axis=1))
        )
        assert error < of_a_shift
        assert joined[-1].min() < 200 and joined[:, -1].min() < 200  # no white rim


def test_a_slide_without_a_pyramid_is_read_in_bounded_blocks():
    class Huge:
        size, largest = (9000, 9000), 0

        def read(self, windows):
            self.largest = max(each.width * each.height for each in windows)
            return (np.full((each.height, each.width, 3), 7, np.uint8) for each in windows)

    pixels = read_area([SlideLevel(source := Huge(), (1, 1))], *tile_area(source.size, 4, 0, 0))
    assert (pixels == 7).all() and source.largest < 2_500_000


def test_a_reduced_level_shows_the_same_and_reads_each_pixel_of_the_slide_once():
    class Counting(Picture):
        def read(self, windows):
            areas.extend(each.width * each.height for each in windows)
            return super().read(windows)

    areas, base = [], SlideLevel(Counting(PIXELS), (1, 1))
    levels = [base, reduced_level(base, Cache(10**8, math.inf, len), "slide", lambda: None)]
    for halvings in (4, 3, 2):
        shown, truth = (whole(each, halvings).astype(int) for each in (levels, levels_of(1)))
        assert np.abs(shown - truth).mean() < np.abs(np.roll(truth, 1, axis=1) - truth).mean() / 3
    assert sum(areas) == 4600 * 1300


def test_what_lies_beyond_the_slide_is_white_and_has_no_tile():
    patch = read_area(levels_of(1), Area(-100, -50, 124, 174), (224, 224))
    assert np.array_equal(patch[50:, 100:], PIXELS[:174, :124]) and (patch[:50] == 255).all()
    assert (read_area(levels_of(1), Area(9000, 0, 9224, 224), (224, 224)) == 255).all()
    for place in ((0, 9, 0), (0, 0, 3), (5, 0, 0), (-1, 0, 0), (0, -1, 0), (10**9, 0, 0)):
        assert tile_area(SIZE, *place) is None
