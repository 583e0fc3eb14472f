"""What goes into a model, and what comes out."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pathembed.model.options import PATCH_SIZE

PATCH_SHAPE = (PATCH_SIZE, PATCH_SIZE, 3)

Patches = NDArray[np.uint8]  # [N,224,224,3], RGB
Chunk = Patches | Sequence[NDArray[np.uint8]]  # as a list, patches are copied only into the engine
Vectors = NDArray[np.float32]  # [N,D]
