"""YCbCr as JPEG and DICOM define it (PS3.3 C.7.6.3.1.2)."""

import numpy as np
from numpy.typing import NDArray

_YCBCR_TO_RGB = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)
_LOSSY_LEVELS = 16  # how far compression moves a sample


def ycbcr_to_rgb(samples: NDArray[np.uint8], partial: bool = False) -> NDArray[np.uint8]:
    """`partial` is for luma from 16 to 235."""
    centred = samples - np.array([16 if partial else 0, 128, 128], np.float32)
    if partial:
        centred *= np.array([255 / 219, 255 / 224, 255 / 224], np.float32)
    return np.asarray(np.clip(np.rint(centred @ _YCBCR_TO_RGB), 0, 255), np.uint8)


def cannot_be_ycbcr(stored: NDArray[np.uint8]) -> bool:
    """Read as YCbCr, RGB samples leave the gamut, or have chroma that rises and falls with their luma."""
    samples = stored[::4, ::4].reshape(-1, 3).astype(np.float32)
    beyond = np.abs((samples - (0, 128, 128)) @ _YCBCR_TO_RGB - 127.5).max(axis=1) > 127.5 + _LOSSY_LEVELS
    centred = samples - samples.mean(axis=0)
    first, second, third = centred[:, 0] @ centred / len(samples)
    return bool(beyond.mean() > 0.3 or (first > _LOSSY_LEVELS and second > 0.3 * first and third > 0.1 * first))
