"""What the batcher needs of whatever runs the network."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

PATCH_SIZE = 224
PATCH_SHAPE = (PATCH_SIZE, PATCH_SIZE, 3)

Patches = NDArray[np.uint8]  # [N,224,224,3], RGB
Chunk = Patches | Sequence[NDArray[np.uint8]]  # as a list, patches are copied only into the engine
Vectors = NDArray[np.float32]  # [N,D]


class Engine(Protocol):
    name: str
    precision: str
    dimensions: int
    batch_size: int  # the most patches that one call takes
    lanes: int  # how many calls at once keep the hardware busy

    def encode(self, patches: Chunk, alone: bool = False) -> Vectors:
        """`alone` says that nothing else is running or waiting, so this call may use every core."""
        ...
