"""What goes into a model, and what comes out."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Patches = NDArray[np.uint8]  # [N,S,S,3], RGB, where S is the model's input size
Chunk = Patches | Sequence[NDArray[np.uint8]]  # as a list, patches are copied only into the engine
Vectors = NDArray[np.float32]  # [N,D]


def at_size(patches: Patches, side: int) -> Patches:
    """For checks and calibration, where only the kind of picture matters: mirrored outward, or cut."""
    extra = max(0, side - patches.shape[1])
    return np.pad(patches[:, :side, :side], [(0, 0), (0, extra), (0, extra), (0, 0)], "symmetric")
