"""An image held whole in memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from pathembed.pathology.errors import ResizeError
from pathembed.pathology.source import Pixels, Size, Window

MAX_RESIZED_SIDE = 10_000


@dataclass(frozen=True)
class Picture:
    pixels: Pixels
    icc_profile: bytes | None = None
    is_deep: bool = False  # stored with 16 bits a sample

    @property
    def size(self) -> Size:
        return self.pixels.shape[1], self.pixels.shape[0]

    def profile(self) -> bytes | None:
        return self.icc_profile

    def read(self, windows: Sequence[Window]) -> Iterator[Pixels]:
        whole = Window(0, 0, *self.size)
        for window in windows:
            inside = window.overlap(whole)
            if inside == window:
                yield self.pixels[window.within(whole)]
                continue
            region = np.zeros((window.height, window.width, 3), np.uint8)
            if inside:
                region[inside.within(window)] = self.pixels[inside.within(whole)]
            yield region

    def resized(self, size: Size, max_side: int = MAX_RESIZED_SIDE) -> Picture:
        """Bilinear, up or down, because that is what Google's server does to plain images."""
        if size == self.size:
            return self
        if max(size) > max_side:
            raise ResizeError(
                f"The image cannot be resized to {size[0]} x {size[1]}. "
                f"Keep width_px and height_px at {max_side} or less (--max-resized-side)."
            )
        return Picture(np.asarray(cv2.resize(self.pixels, size, interpolation=cv2.INTER_LINEAR)), self.icc_profile)
