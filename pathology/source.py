"""The one interface for an image that regions can be read from."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Pixels = NDArray[np.uint8]  # [height,width,3], RGB
Point = tuple[int, int]  # x, y
Size = tuple[int, int]  # width, height
Origin = tuple[float, float]  # of a patch in a rescaled image, where it may lie between pixels
Extent = tuple[float, float]  # the size of a rescaled image


class Window(NamedTuple):
    x: int
    y: int
    width: int
    height: int

    def overlap(self, other: Window) -> Window | None:
        x, y = max(self.x, other.x), max(self.y, other.y)
        width = min(self.x + self.width, other.x + other.width) - x
        height = min(self.y + self.height, other.y + other.height) - y
        return Window(x, y, width, height) if width > 0 and height > 0 else None

    def within(self, outer: Window) -> tuple[slice, slice]:
        """Where this window is in an array that holds the outer one."""
        x, y = self.x - outer.x, self.y - outer.y
        return slice(y, y + self.height), slice(x, x + self.width)


class Source(Protocol):
    @property
    def size(self) -> Size: ...

    def read(self, windows: Sequence[Window]) -> Iterator[Pixels]:
        """Each window's pixels in turn, black outside the image. They may be views, so must not be changed."""
        ...

    def profile(self) -> bytes | None:
        """The ICC profile of the pixels; none for a grey image."""
        ...
