"""HDF5 features in TRIDENT's and CLAM's layout. HDF5's own locks are off: they fail on some network file systems."""

import h5py
import numpy as np

from pathembed.model.options import PATCH_SIZE
from pathembed.pathology.features.slide_features import Features, Scratch, Written
from pathembed.pathology.slides.output_folder import VectorLog

H5_PATH = "{name}.h5"


def write_hdf5(features: Features, scratch: Scratch) -> Written:
    grid = features.grid
    with h5py.File(scratch(0), "w", locking=False) as file:
        file.attrs.update(features.provenance)
        add_vectors(file, "features", features.vectors).attrs.update(name=features.name, encoder=features.model.model)
        file.create_dataset("coords", data=features.coords).attrs.update(
            name=features.name,
            patch_size=PATCH_SIZE,
            patch_size_level0=grid.patch_size_level0,
            level0_magnification=_magnification(grid.slide_mpp[0]),
            target_magnification=_magnification(grid.mpp),
            overlap=PATCH_SIZE - grid.step,
            level0_width=features.slide.size[0],
            level0_height=features.slide.size[1],
        )
    yield H5_PATH.format(name=features.name), scratch(0)


def add_vectors(file: h5py.File, name: str, vectors: VectorLog) -> h5py.Dataset:
    dataset, start = file.create_dataset(name, (vectors.count, vectors.dimensions), np.float32), 0
    for block in vectors.blocks():
        dataset[start : start + len(block)] = block
        start += len(block)
    return dataset


def _magnification(mpp: float) -> float:
    """By convention 20x is 0.5 µm a pixel. Tools expect the nominal figure, not 20.04."""
    exact = 10 / mpp
    return next((nominal for nominal in (80, 60, 40, 20, 10, 5) if abs(exact / nominal - 1) <= 0.1), round(exact, 3))
