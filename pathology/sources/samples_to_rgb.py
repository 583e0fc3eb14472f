"""Stored samples, [height,width,samples] of 8 or 16 bits, to 8-bit RGB."""

import numpy as np

from pathembed.pathology.errors import ImageError
from pathembed.pathology.source import Pixels


def to_rgb(samples: np.ndarray, bits: int | None = None) -> Pixels:
    """Alpha is dropped, and deep samples keep the top 8 of the `bits` that they use."""
    samples = np.atleast_3d(samples)
    samples = samples[..., :3] if samples.shape[2] >= 3 else np.repeat(samples[..., :1], 3, axis=2)
    if samples.itemsize == 1:
        return samples
    shifted = samples >> ((bits or 8 * samples.itemsize) - 8)
    if shifted.max() > 255:
        raise ImageError(f"The image says that it uses {bits} bits a sample, but uses more. Convert it to 8.")
    return np.asarray(shifted, np.uint8)


def on_white(samples: np.ndarray, is_premultiplied: bool = False) -> np.ndarray:
    """Without its alpha, if it has one: what is transparent was not scanned, and looks like glass."""
    if samples.ndim < 3 or samples.shape[2] not in (2, 4):
        return samples
    white = np.iinfo(samples.dtype).max
    if samples[..., -1].min() == white:
        return samples[..., :-1]
    result = np.empty((*samples.shape[:2], samples.shape[2] - 1), samples.dtype)
    for top in range(0, len(samples), 256):  # a whole picture would weigh too much in wide integers
        colour, alpha = np.split(samples[top : top + 256].astype(np.uint32), [-1], axis=2)
        covered = colour if is_premultiplied else (colour * alpha + white // 2) // white
        result[top : top + 256] = np.minimum(covered + white - alpha, white)
    return result
