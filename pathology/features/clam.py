"""Features in CLAM's two folders: HDF5 with coordinates, and the same vectors as a tensor that `torch.load` reads."""

import dataclasses

import h5py

from pathembed.model.networks.torch_files import write_matrix
from pathembed.pathology.features import attributes, hdf5
from pathembed.pathology.features.feature_file import Places
from pathembed.pathology.features.slide_features import Features, Scratch, Written


def write_clam(features: Features, scratch: Scratch) -> Written:
    """Patches are stated at level 0, the one level whose number all readers agree on."""
    size, vectors = features.slide.size, features.vectors
    hdf5.write_with_coords(
        features,
        scratch(0),
        patch_size=features.grid.patch_size_level0,
        patch_level=0,
        downsample=(1.0, 1.0),
        level_dim=size,
        downsampled_level_dim=size,
    )
    yield f"h5_files/{features.name}.h5", scratch(0)
    write_matrix(scratch(1), (vectors.count, vectors.dimensions), vectors.blocks())
    yield f"pt_files/{features.name}.pt", scratch(1)


def is_clam(file: h5py.File) -> bool:
    return "patch_level" in file.get("imgs", file["coords"]).attrs


def read_places(file: h5py.File) -> Places:
    """CLAM's older files hold the patches too, as `imgs`, and describe them there. Raises ValueError."""
    places, described = hdf5.read_places(file), file.get("imgs", file["coords"])
    if places.patch_size_level0:
        return places
    side = described.shape[1] if "imgs" in file else places.patch_size
    if not side:
        raise ValueError("it has a patch_level and no patch_size")
    level, factors = attributes.whole(described, "patch_level") or 0, attributes.numbers(described, "downsample")
    level_side = side * (attributes.whole(described, "custom_downsample") or 1)
    factors = factors or [1.0] * (level == 0)
    size = attributes.numbers(described, "level_dim")
    if "imgs" in file and len(shrunk := attributes.numbers(described, "downsampled_level_dim")) == len(size) == 2:
        level_side = side * round(size[0] / shrunk[0])
    return dataclasses.replace(
        places,
        name=places.name or attributes.text(described, "wsi_name") or "",
        patch_size=side,
        patch_size_level0=round(level_side * factors[0]) if factors else None,
        level=level,
        level_side=level_side,
        slide_size=(size[0] * factors[0], size[1] * factors[-1]) if factors and len(size) == 2 else None,
    )
