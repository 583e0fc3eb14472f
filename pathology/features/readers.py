"""Reads a feature file in any layout, which its content shows."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import ArrayLike

from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.files import begins_as_dicom
from pathembed.model.arrays import Vectors
from pathembed.model.errors import ModelError
from pathembed.model.networks.torch_files import read_torch_file
from pathembed.pathology.errors import FeatureFileError, NoFeaturesError
from pathembed.pathology.features import attributes, clam, hdf5, stamp
from pathembed.pathology.features.dicom_annotations import read_series
from pathembed.pathology.features.feature_file import FeatureFile, Places
from pathembed.pathology.features.slide_features import FORMAT_VERSION


class Outline(NamedTuple):
    file: FeatureFile  # whose `features` need have no rows
    rows: int
    places: Places


def read_feature_file(path: Path) -> FeatureFile:
    return _read(path, with_vectors=True).file


def read_outline(path: Path) -> Outline:
    """Without the vectors, if the format lets them be left."""
    return _read(path, with_vectors=False)


def _read(path: Path, with_vectors: bool) -> Outline:
    with explaining(path):
        if h5py.is_hdf5(path):
            with _opened(path) as file:
                return _read_hdf5(file, path, with_vectors)
        with path.open("rb") as stream:
            start = stream.read(132)
        if begins_as_dicom(start):
            whole = read_series(path)
        elif start.startswith((b"PK", b"\x80")):
            whole = _read_tensor(path)
        else:
            raise ValueError("it is neither HDF5, a PyTorch tensor nor DICOM")
        return Outline(whole, len(whole.features), Places())


def read_places(path: Path) -> Places:
    with explaining(path), _opened(path) as file:
        if "coords" not in file:
            raise ValueError(f"it has no coords, only {', '.join(list(file)[:8]) or 'attributes'}")
        return _places(file)


@contextlib.contextmanager
def explaining(path: Path) -> Iterator[None]:
    try:
        if path.is_dir():
            raise ValueError("it is a folder. Name one file")
        path.stat()
        yield
    except (OSError, ValueError, TypeError, ModelError, DicomError) as error:
        cause = error.strerror if isinstance(error, FileNotFoundError | PermissionError) else str(error).rstrip(".")
        raise FeatureFileError(f"{path} cannot be read: {cause}.") from error


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not h5py.is_hdf5(path):
        raise ValueError("it is not an HDF5 file")
    with h5py.File(path, locking=False) as file:
        if (version := attributes.whole(file, "pathembed_format") or 0) > FORMAT_VERSION:
            raise ValueError(f"it has format {version}, from a later pathembed. Upgrade")
        for name in ("features", "feats", "coords", "names"):
            # HDF5's external storage reads the raw bytes of any file that it names, such as a private key.
            if isinstance(dataset := file.get(name), h5py.Dataset) and dataset.external:
                raise ValueError(f"its {name} are raw bytes of another file. Copy them into this one with h5repack")
        yield file


def _places(file: h5py.File) -> Places:
    read = stamp.read_places if stamp.is_stamp(file) else clam.read_places if clam.is_clam(file) else hdf5.read_places
    if "scanned_x" not in file.attrs:
        return read(file)
    x, y = (int(file.attrs.get(f"scanned_{axis}", 0)) for axis in "xy")
    return dataclasses.replace(read(file), scanned_origin=(x, y))


def stored_vectors(file: h5py.File, path: Path) -> h5py.Dataset:
    if not isinstance(stored := file.get("features", file.get("feats")), h5py.Dataset):
        held = ", ".join(list(file)[:8]) or "attributes"
        raise NoFeaturesError(f"{path} cannot be read: it has no features or feats, only {held}.")
    return stored


def _read_hdf5(file: h5py.File, path: Path, with_vectors: bool) -> Outline:
    stored = stored_vectors(file, path)
    is_left = not with_vectors and stored.ndim == 2
    vectors = _matrix(stored[:0] if is_left else stored)
    count = len(stored if is_left else vectors)
    is_of_patches = stored.ndim > 1 and attributes.text(file, "feat_type") in (None, "tile")  # else of a whole slide
    places = _places(file) if "coords" in file and is_of_patches else Places()
    names = tuple(file["names"].asstr(errors="replace")[:]) if "names" in file else None
    for label, rows in (("coords", places.coords), ("coords", places.coords_um), ("names", names)):
        if rows is not None and len(rows) != count:
            raise ValueError(f"it has {count:,} vectors for {len(rows):,} {label}")
    mpp, microns, coords_um = attributes.number(file, "mpp"), places.patch_um, places.coords_um
    if places.slide_mpp and places.coords is not None and coords_um is None:
        coords_um = places.coords.astype(np.float64) * places.slide_mpp
        cut_at = places.slide_mpp if clam.is_clam(file) else mpp  # the scale of the pixels that patch_size counts
        microns = round(places.patch_size * cut_at, 4) if places.patch_size and cut_at else None
    model = (attributes.text(*each) for each in ((file, "model"), (stored, "encoder"), (file, "extractor")))
    described = FeatureFile(
        name=places.name or path.stem,
        features=vectors,
        coords=places.coords,
        coords_um=coords_um,
        names=names,
        patch_size_level0=places.patch_size_level0,
        patch_um=microns,
        mpp=mpp or (microns / places.patch_size if microns and places.patch_size else None),
        model=next(filter(None, model), None),
        model_sha256=attributes.text(file, "model_sha256"),
        precision=attributes.text(file, "precision"),
        icc=attributes.text(file, "icc"),
    )
    return Outline(described, count, places)


def _read_tensor(path: Path) -> FeatureFile:
    """CLAM keeps all else in h5_files/, which is believed only if it has the same vectors."""
    if not isinstance(tensor := read_torch_file(path), np.ndarray):
        raise ValueError("it holds something other than one tensor")
    vectors, beside = _matrix(tensor), path.absolute().parent.with_name("h5_files") / f"{path.stem}.h5"
    with contextlib.suppress(FeatureFileError):
        if np.array_equal((described := read_feature_file(beside)).features, vectors):
            return dataclasses.replace(described, features=vectors)
    return FeatureFile(path.stem, vectors)


def _matrix(stored: ArrayLike) -> Vectors:
    vectors = np.array(stored, np.float32, ndmin=2)
    vectors = vectors[0] if vectors.ndim == 3 and len(vectors) == 1 else vectors
    if vectors.ndim != 2:
        raise ValueError(f"its features have the shape {vectors.shape}, where a row for each patch is expected")
    return vectors
