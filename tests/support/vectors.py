"""Feature files with given vectors, in the layouts of `embed` and `patches`."""

import h5py
import numpy as np

SIDE = 448
MADE_BY = {"pathembed_format": 1, "model": "seeded", "model_sha256": "a" * 64, "precision": "float32", "icc": "NONE"}


def grid(count, across=10):
    return np.stack([np.arange(count) % across, np.arange(count) // across], axis=1) * SIDE


def slide_file(path, vectors, coords=None, **attributes):
    """Patches of 224 pixels at 0.5 µm, on a slide at 0.25 µm."""
    coords = grid(len(vectors)) if coords is None else coords
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        stated = MADE_BY | {"mpp": 0.5, "slide_mpp": 0.25, "scanned_x": 0, "scanned_y": 0} | attributes
        file.attrs.update({name: value for name, value in stated.items() if value is not None})
        file["features"] = np.asarray(vectors, np.float32)
        width, height = coords.max(axis=0) + SIDE
        file.create_dataset("coords", data=coords).attrs.update(
            name=path.stem, patch_size=224, patch_size_level0=SIDE, level0_width=width, level0_height=height
        )
    return path


def tiles_file(path, vectors, names, **attributes):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file.attrs.update(MADE_BY | attributes)
        file["features"] = np.asarray(vectors, np.float32)
        file.create_dataset("names", data=list(names), dtype=h5py.string_dtype())
    return path
