"""Feature files for the measurements that begin with vectors."""

from pathlib import Path

import h5py
import numpy as np

from benchmarks.rig import Rig
from pathembed.model.arrays import Vectors

ACROSS, SIDE = 100, 448  # patches in a row, and level-0 pixels in a patch


def embedded_tiles(rig: Rig, tiles: str) -> Path:
    """With the default encoder."""
    rig.run("patches", tiles, "--out", out := rig.folder / "real.h5")
    return out


def write_slide(path: Path, vectors: Vectors) -> None:
    with h5py.File(path, "w") as file:
        file.attrs.update(model="mixed", mpp=0.5, slide_mpp=0.25, scanned_x=0, scanned_y=0)
        file["features"] = vectors
        file["coords"] = np.stack(np.divmod(np.arange(len(vectors)), ACROSS)[::-1], axis=1) * SIDE
        file["coords"].attrs.update(patch_size=224, patch_size_level0=SIDE)
