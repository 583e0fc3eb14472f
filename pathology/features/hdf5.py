"""HDF5 features in TRIDENT's layout. HDF5's own locks are off: they fail on some network file systems."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pathembed.pathology.features import attributes
from pathembed.pathology.features.feature_file import Places
from pathembed.pathology.features.slide_features import Features, Scratch, Written
from pathembed.pathology.features.vector_log import VectorLog
from pathembed.pathology.file_names import as_text


def write_hdf5(features: Features, scratch: Scratch) -> Written:
    grid = features.grid
    write_with_coords(
        features,
        scratch(0),
        patch_size=grid.side,
        level0_magnification=_magnification(grid.slide_mpp[0]),
        target_magnification=_magnification(grid.mpp),
        overlap=grid.overlap,
    )
    yield f"{features.name}.h5", scratch(0)


def write_with_coords(features: Features, path: Path, **about_coords: Any) -> None:
    with h5py.File(path, "w", locking=False) as file:
        file.attrs.update(features.provenance)
        add_vectors(file, "features", features.vectors).attrs.update(
            name=as_text(features.name), encoder=features.model.model
        )
        file.create_dataset("coords", data=features.coords).attrs.update(
            about_coords,
            name=as_text(features.name),
            patch_size_level0=features.grid.patch_size_level0,
            level0_width=features.slide.size[0],
            level0_height=features.slide.size[1],
        )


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


def read_places(file: h5py.File) -> Places:
    """Also of a file with coordinates alone. Raises ValueError."""
    coords = file["coords"]
    if np.abs((points := attributes.points(coords)) - np.rint(points)).max(initial=0) > 1e-3:
        raise ValueError("its coords are not whole pixels, and it names no other unit")
    side, level0_side = attributes.whole(coords, "patch_size"), attributes.whole(coords, "patch_size_level0")
    level0, target = (attributes.number(coords, f"{each}_magnification") for each in ("level0", "target"))
    width, height = (attributes.number(coords, f"level0_{each}") for each in ("width", "height"))
    return Places(
        name=attributes.text(coords, "name") or "",
        coords=np.rint(points).astype(np.int64),
        patch_size=side,
        overlap=attributes.whole(coords, "overlap") or 0,
        patch_size_level0=level0_side or (round(side * level0 / target) if side and level0 and target else None),
        slide_size=(width, height) if width and height else None,
        slide_mpp=attributes.number(file, "slide_mpp"),
        nominal_mpp=10 / target if target else None,
    )
