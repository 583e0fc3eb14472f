"""The work in progress on FILE.h5, in the folder .FILE.h5.pathembed beside it, which goes when the file is written."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pathembed.model.arrays import Vectors
from pathembed.pathology.features.tiles_hdf5 import KEY, KeyedVectors, Keys
from pathembed.pathology.features.vector_log import VectorLog
from pathembed.pathology.slides.inputs.reference import file_name
from pathembed.pathology.whole_files import locked

_KEY_COLUMNS = KEY.itemsize // 4


class Workspace:
    """Each vector is logged with its tile's key, so it serves that tile alone, wherever its row comes to be."""

    def __init__(self, folder: Path, dimensions: int) -> None:
        self._folder, self.scratch = folder, folder / "file.partial"
        self._log = VectorLog(folder / f"{dimensions}.vectors", _KEY_COLUMNS + dimensions)

    def append(self, keys: Keys, vectors: Vectors) -> None:
        self._log.append(np.hstack([keys.view(np.float32).reshape(-1, _KEY_COLUMNS), vectors]))

    def blocks(self) -> Iterator[KeyedVectors]:
        for block in self._log.blocks():
            yield block[:, :_KEY_COLUMNS].copy().view(KEY).ravel(), block[:, _KEY_COLUMNS:]

    def remove(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


@contextlib.contextmanager
def claim(out: Path, dimensions: int) -> Iterator[Workspace]:
    """Waits for any other process at work on the file. That one removes the folder, with its lock, when it ends."""
    folder = out.with_name(f".{file_name(out.name)}.pathembed")
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder / "lock") as lock:
            if (folder / "lock").exists() and os.path.samestat(os.fstat(lock.fileno()), (folder / "lock").stat()):
                yield Workspace(folder, dimensions)
                return
