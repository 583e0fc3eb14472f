"""HDF5 features in STAMP's layout."""

import h5py
import numpy as np

from pathembed.pathology.features import attributes
from pathembed.pathology.features.feature_file import Places
from pathembed.pathology.features.hdf5 import add_vectors
from pathembed.pathology.features.slide_features import Features, Scratch, Written
from pathembed.pathology.slides.grid import Grid

_TILE_UM, _TILE_PIXELS = 256, 224


def write_stamp(features: Features, scratch: Scratch) -> Written:
    grid = features.grid
    with h5py.File(scratch(0), "w", locking=False) as file:
        file.attrs.update(features.provenance, extractor=features.model.model, unit="um", feat_type="tile")
        file.attrs.update(tile_size_um=grid.patch_um, tile_size_px=grid.side)
        add_vectors(file, "feats", features.vectors)
        # Not rounded to pixels: STAMP's heatmaps take the smallest step for the grid's, and would drift.
        file["coords"] = (features.selection.origins * grid.downsample * grid.slide_mpp).astype(np.float32)
        file["coords_level0"] = features.coords
    yield f"stamp/{features.name}.h5", scratch(0)


def tile_size_warnings(grid: Grid) -> list[str]:
    if abs(grid.patch_um / _TILE_UM - 1) <= 0.002:
        return []
    return [
        f"STAMP's heatmaps assume tiles of {_TILE_UM} µm, and these have {grid.patch_um:.4g}. "
        f"Training works; for heatmaps, give --patch-um {_TILE_UM}."
    ]


def is_stamp(file: h5py.File) -> bool:
    return "feats" in file or attributes.text(file, "unit") == "um"


def read_places(file: h5py.File) -> Places:
    """Raises ValueError."""
    points, side = attributes.points(file["coords"]), attributes.whole(file, "tile_size_px")
    microns = attributes.number(file, "tile_size_um")
    if not microns and attributes.text(file, "unit") == "um":  # before STAMP 2.1
        microns = attributes.number(file, "tile_size")
    if not microns:  # before STAMP 2, whose coordinates count pixels of 224 to a tile
        steps = np.concatenate([np.diff(np.unique(each)) for each in points.T])
        if (points % _TILE_PIXELS).any() or (len(steps) and steps.min() != _TILE_PIXELS):  # STAMP's own test
            raise ValueError("its coords have no unit")
        points, microns, side = points * _TILE_UM / _TILE_PIXELS, _TILE_UM, _TILE_PIXELS
    if not (mpp := attributes.number(file, "slide_mpp")):
        return Places(coords_um=points, patch_size=side, patch_um=microns)
    pixels = attributes.points(file["coords_level0"]) if "coords_level0" in file else points / mpp
    return Places(
        coords=np.rint(pixels).astype(np.int64),
        coords_um=points,
        patch_size=side,
        patch_size_level0=round(microns / mpp),
        patch_um=microns,
        slide_mpp=mpp,
    )
