"""A level of an SVS, NDPI, MRXS or tiled TIFF file as a source."""

from collections.abc import Iterator, Sequence

import numpy as np
import openslide
from PIL import Image

from pathology.errors import SlideError
from pathology.parallel import CORES, PIXEL_POOL, map_ahead
from pathology.source import Pixels, Window


class OpenSlideSource:
    def __init__(self, slide: openslide.OpenSlide, level: int) -> None:
        self.size = slide.level_dimensions[level]
        self.downsample = slide.level_downsamples[level]
        self._slide, self._level = slide, level

    def profile(self) -> bytes | None:
        profile: bytes | None = self._slide.read_region((0, 0), self._level, (1, 1)).info.get("icc_profile")
        return profile

    def read(self, windows: Sequence[Window]) -> Iterator[Pixels]:
        return map_ahead(self._region, windows, PIXEL_POOL, min(CORES, 8))

    def _region(self, window: Window) -> Pixels:
        corner = round(window.x * self.downsample), round(window.y * self.downsample)
        try:
            region = self._slide.read_region(corner, self._level, (window.width, window.height))
        except openslide.OpenSlideError as error:
            raise SlideError(f"The slide is damaged near {corner}: {error}. Copy or export it again.") from error
        on_white = Image.new("RGB", region.size, "white")  # what was not scanned is transparent
        on_white.paste(region, mask=region)
        pixels = np.asarray(on_white)
        if (inside := window.overlap(Window(0, 0, *self.size))) == window:
            return pixels
        on_black = np.zeros_like(pixels)
        if inside:
            on_black[inside.within(window)] = pixels[inside.within(window)]
        return on_black
