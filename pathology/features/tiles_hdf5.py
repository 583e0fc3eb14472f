"""The HDF5 file of cut tiles: a row of `features`, of `names` and of `tile_keys` for each."""

import contextlib
import importlib.metadata
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from pathembed.model.arrays import Vectors
from pathembed.model.encoder import ModelInfo
from pathembed.pathology.colour import NO_TARGET
from pathembed.pathology.errors import PathologyError
from pathembed.pathology.patches import in_chunks

FORMAT_VERSION = 1
KEY = np.dtype("S32")  # a digest of all that decides a row, by which a later run knows what it may keep

Keys = NDArray[np.bytes_]
KeyedVectors = tuple[Keys, Vectors]

_BLOCK_ROWS = 4096


def write_tiles(
    path: Path, names: Iterable[str], keys: Keys, vectors: Iterable[KeyedVectors], model: ModelInfo
) -> None:
    """`names` and `keys` are in the order of the rows. `vectors` may be in any, and may have more."""
    order, is_written = np.argsort(keys), np.zeros(len(keys), bool)
    with h5py.File(path, "w", locking=False) as file:
        file.attrs.update(
            pathembed_format=FORMAT_VERSION,
            pathembed_version=importlib.metadata.version("pathembed"),
            model=model.model,
            model_sha256=model.model_sha256,
            precision=model.precision,
            icc=NO_TARGET,
        )
        file.create_dataset("tile_keys", data=keys)
        texts = file.create_dataset("names", len(keys), h5py.string_dtype())
        for number, chunk in enumerate(in_chunks(names, _BLOCK_ROWS)):
            texts[number * _BLOCK_ROWS : number * _BLOCK_ROWS + len(chunk)] = chunk
        features = file.create_dataset("features", (len(keys), model.dimensions), np.float32)
        for their_keys, block in vectors:
            rows = order[np.searchsorted(keys, their_keys, sorter=order).clip(max=len(keys) - 1)]
            wanted = np.flatnonzero(keys[rows] == their_keys)
            for run in filter(len, np.split(wanted, np.flatnonzero(np.diff(rows[wanted]) != 1) + 1)):
                features[rows[run[0]] : rows[run[-1]] + 1] = block[run]
            is_written[rows[wanted]] = True
    if not is_written.all():
        raise PathologyError("Vectors of an earlier run were removed or changed during this one. Run again.")


def require_ours(path: Path) -> None:
    """That there is nothing at the path, or a file that `write_tiles` made."""
    if not os.path.lexists(path):
        return
    with contextlib.suppress(OSError, KeyError, AttributeError, TypeError, ValueError):
        if path.is_file():
            with h5py.File(path, locking=False) as file:
                rows = {len(file[name]) for name in ("features", "names", "tile_keys")}
                if file.attrs["pathembed_format"] == FORMAT_VERSION and len(rows) == 1:
                    return
    if path.is_dir():
        raise PathologyError(f"--out {path} is a folder. Name a file, such as {path / 'tiles.h5'}.")
    raise PathologyError(
        f"--out {path} exists, and is not a whole file of `pathembed patches`, so it is not overwritten. "
        "Remove it, or give another name."
    )


def earlier_keys(path: Path) -> Keys:
    require_ours(path)
    if not path.exists():
        return np.empty(0, KEY)
    with h5py.File(path, locking=False) as file:
        return np.asarray(file["tile_keys"][:], KEY)


def earlier_vectors(path: Path) -> Iterator[KeyedVectors]:
    if len(keys := earlier_keys(path)):
        with h5py.File(path, locking=False) as file:
            for start in range(0, len(keys), _BLOCK_ROWS):
                yield keys[start : start + _BLOCK_ROWS], file["features"][start : start + _BLOCK_ROWS]
