"""Feature files for the measurements that begin with vectors."""

from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from benchmarks.rig import Rig
from pathembed.model.arrays import Vectors

ACROSS, SIDE = 100, 448  # patches in a row, and level-0 pixels in a patch


def embedded_tiles(rig: Rig, tiles: str) -> Path:
    """With the default encoder."""
    rig.run("patches", tiles, "--out", out := rig.folder / "real.h5")
    return out


def corners(count: int, across: int, side: int) -> NDArray[np.int64]:
    return np.stack(np.divmod(np.arange(count), across)[::-1], axis=1) * side


def write_slide(path: Path, vectors: Vectors, across: int = ACROSS, side: int = SIDE) -> None:
    """Of a slide that its patches fill."""
    size = {"level0_width": across * side, "level0_height": -(-len(vectors) // across) * side}
    with h5py.File(path, "w") as file:
        file.attrs.update(model="mixed", mpp=0.5, slide_mpp=0.5 * 224 / side, scanned_x=0, scanned_y=0)
        file["features"] = vectors
        file["coords"] = corners(len(vectors), across, side)
        file["coords"].attrs.update(size, patch_size=224, patch_size_level0=side)
