"""Some rows of a feature file's vectors, without reading the others."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from pathembed.model.arrays import Vectors
from pathembed.net.cache import Cache
from pathembed.pathology.errors import FeatureFileError
from pathembed.pathology.features.readers import explaining, read_feature_file, stored_vectors

_whole_files = Cache(500_000_000, 3600, lambda vectors: vectors.nbytes)


class Stamp(NamedTuple):
    """What tells one version of a file from another."""

    size: int
    modified: int

    @classmethod
    def of(cls, path: Path) -> Stamp:
        try:
            status = path.stat()
        except OSError:
            return cls(-1, 0)
        return cls(status.st_size, status.st_mtime_ns)


class VectorRows:
    """Of one version of a file, which is not held open. Each method raises FeatureFileError.

    Rows that lie end to end are read past HDF5, which takes longer to open a file than this takes to read fifty rows.
    Formats other than HDF5 are read whole, and the last few are kept.
    """

    def __init__(self, path: Path, stamp: Stamp, shape: tuple[int, int]) -> None:
        self._path, self._stamp, self._shape = path, stamp, shape
        self._is_matrix, self._offset, self._dtype = False, None, np.dtype(np.float32)
        with explaining(path):
            if h5py.is_hdf5(path):
                with h5py.File(path, locking=False) as file:
                    stored = stored_vectors(file, path)
                    self._is_matrix, self._dtype = stored.shape == shape, stored.dtype
                    is_plain = self._dtype.kind == "f" and stored.id.get_type() == h5py.h5t.py_create(self._dtype)
                    if self._is_matrix and is_plain and stored.file == file and not file.userblock_size:
                        self._offset = stored.id.get_offset()
        self._require_unchanged()

    def take(self, rows: NDArray[np.int64]) -> Vectors:
        """The rows must ascend."""
        with explaining(self._path):
            if self._offset is not None:
                size = self._shape[1] * self._dtype.itemsize
                with self._path.open("rb", buffering=0) as file:
                    data = b"".join(os.pread(file.fileno(), size, self._offset + row * size) for row in rows.tolist())
                vectors = np.frombuffer(data, self._dtype)
            elif self._is_matrix:
                with h5py.File(self._path, locking=False) as file:
                    vectors = stored_vectors(file, self._path)[rows]
            else:
                vectors = self._whole()[rows]
            self._require_unchanged()
            return vectors.reshape(len(rows), self._shape[1]).astype(np.float32, copy=False)

    def blocks(self, values: int) -> Iterator[Vectors]:
        count, width = self._shape
        starts = range(0, count, step := max(1, values // width))
        with explaining(self._path):
            if self._offset is not None:
                with self._path.open("rb", buffering=0) as file:
                    for start in starts:
                        block = np.empty((min(step, count - start), width), self._dtype)
                        place = self._offset + start * width * self._dtype.itemsize
                        if os.preadv(file.fileno(), [block.view(np.uint8).data], place) != block.nbytes:
                            raise ValueError("it is cut short")
                        yield block.astype(np.float32, copy=False)
            elif self._is_matrix:
                with h5py.File(self._path, locking=False) as file:
                    stored = stored_vectors(file, self._path)
                    yield from (np.asarray(stored[start : start + step], np.float32) for start in starts)
            else:
                whole = self._whole()
                yield from (whole[start : start + step] for start in starts)
        self._require_unchanged()

    def _whole(self) -> Vectors:
        vectors = _whole_files.get((self._path, self._stamp), lambda: read_feature_file(self._path).features)
        self._require_unchanged()
        return vectors

    def _require_unchanged(self) -> None:
        if Stamp.of(self._path) != self._stamp:
            raise FeatureFileError(f"{self._path} changed while it was in use. Try again.")
