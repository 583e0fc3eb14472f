"""HDF5 features in STAMP's layout."""

import h5py
import numpy as np

from pathembed.model.options import PATCH_SIZE
from pathembed.pathology.features.hdf5 import add_vectors
from pathembed.pathology.features.slide_features import Features, Scratch, Written


def write_stamp(features: Features, scratch: Scratch) -> Written:
    with h5py.File(scratch(0), "w", locking=False) as file:
        file.attrs.update(features.provenance, extractor=features.model.model, unit="um", feat_type="tile")
        file.attrs.update(tile_size_um=PATCH_SIZE * features.grid.mpp, tile_size_px=PATCH_SIZE)
        add_vectors(file, "feats", features.vectors)
        file.create_dataset("coords", data=(features.coords * features.grid.slide_mpp).astype(np.float32))
    yield f"stamp/{features.name}.h5", scratch(0)
