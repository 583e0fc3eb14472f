"""YCbCr as JPEG and DICOM define it (PS3.3 C.7.6.3.1.2)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_YCBCR_TO_RGB = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)
TILES_TO_JUDGE = 12
_LOSSY_LEVELS = 16  # how far compression moves a sample


def ycbcr_to_rgb(samples: NDArray[np.uint8], partial: bool = False) -> NDArray[np.uint8]:
    """`partial` is for luma from 16 to 235."""
    centred = samples - np.array([16 if partial else 0, 128, 128], np.float32)
    if partial:
        centred *= np.array([255 / 219, 255 / 224, 255 / 224], np.float32)
    return np.asarray(np.clip(np.rint(centred @ _YCBCR_TO_RGB), 0, 255), np.uint8)


def look_like_ycbcr(tiles: Sequence[NDArray[np.uint8]]) -> bool:
    """Of stored samples that are either YCbCr or RGB. Few tiles of YCbCr look like RGB, and most of RGB do."""
    return 4 * sum(_looks_like_rgb(each) for each in tiles if each.shape[2] >= 3) < len(tiles)


def _looks_like_rgb(stored: NDArray[np.uint8]) -> bool:
    """Read as YCbCr, RGB leaves the gamut, makes glass a strong colour, or has chroma that follows its luma."""
    samples = stored[::4, ::4, :3].reshape(-1, 3).astype(np.float32)
    beyond = np.abs((samples - (0, 128, 128)) @ _YCBCR_TO_RGB - 127.5).max(axis=1) > 127.5 + _LOSSY_LEVELS
    centred = samples - (mean := samples.mean(axis=0))
    first, second, third = centred[:, 0] @ centred / len(samples)
    if first > _LOSSY_LEVELS:
        return bool(beyond.mean() > 0.3 or (second > 0.3 * first and third > 0.1 * first))
    return bool(beyond.mean() > 0.3 or (np.ptp(mean) < _LOSSY_LEVELS and mean.min() > 128 + _LOSSY_LEVELS))
