"""What a feature file holds, whoever wrote it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Places:
    """Where a file's patches lie, as far as it says."""

    name: str = ""  # of the slide
    coords: NDArray[np.int64] | None = None  # level-0 pixels
    coords_um: NDArray[np.float64] | None = None
    patch_size: int | None = None  # as they were cut
    overlap: int = 0
    patch_size_level0: int | None = None
    patch_um: float | None = None
    level: int | None = None  # OpenSlide's, where nothing else gives a patch's extent
    level_side: int | None = None  # a patch's pixels in that level
    slide_size: tuple[float, float] | None = None
    slide_mpp: float | None = None
    nominal_mpp: float | None = None  # of the patches, by their magnification
    scanned_origin: tuple[int, int] | None = None  # where QuPath counts from


@dataclass(frozen=True)
class FeatureFile:
    """What the file does not say is None."""

    name: str
    features: NDArray[np.float32]  # [N,D]
    coords: NDArray[np.int64] | None = None  # [N,2]: x and y of each patch's top left corner, in level-0 pixels
    coords_um: NDArray[np.float64] | None = None  # the same in microns
    names: tuple[str, ...] | None = None  # of cut tiles
    patch_size_level0: int | None = None
    patch_um: float | None = None
    mpp: float | None = None  # of the patches as they were cut
    model: str | None = None
    model_sha256: str | None = None
    precision: str | None = None
    icc: str | None = None
