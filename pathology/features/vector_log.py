"""Vectors on disk as they are made, from which each format is then written."""

import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pathembed.model.arrays import Vectors

_BLOCK_BYTES = 8_000_000


class VectorLog:
    """Each is followed by a CRC-32. After a crash, those before the first damaged one are kept."""

    def __init__(self, path: Path, dimensions: int) -> None:
        self.dimensions = dimensions
        self.places: NDArray[np.intp] | None = None  # of each row in the log, if they were made in another order
        self._path, self._row = path, np.dtype([("vector", "<f4", (dimensions,)), ("crc", "<u4")])
        path.touch()
        self.count = 0
        for row in (row for rows in self._rows(path.stat().st_size // self._row.itemsize) for row in rows):
            if zlib.crc32(row["vector"]) != row["crc"]:
                break
            self.count += 1

    def append(self, vectors: Vectors) -> None:
        rows = np.empty(len(vectors), self._row)
        rows["vector"], rows["crc"] = vectors, [zlib.crc32(each) for each in vectors]
        with self._path.open("r+b") as file:
            file.seek(self.count * self._row.itemsize)
            file.write(rows.tobytes())
        self.count += len(vectors)

    def blocks(self, rows: int | None = None) -> Iterator[Vectors]:
        return (np.ascontiguousarray(each["vector"]) for each in self._rows(self.count, rows))

    def _rows(self, count: int, step: int | None = None) -> Iterator[np.ndarray]:
        step = step or max(1, _BLOCK_BYTES // self._row.itemsize)
        for start in range(0, count, step):
            if self.places is None:
                yield np.fromfile(self._path, self._row, min(step, count - start), offset=start * self._row.itemsize)
            else:
                yield np.memmap(self._path, self._row, "r", shape=count)[self.places[start : start + step]]
