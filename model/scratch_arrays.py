"""Large weights in temporary files, so that only an engine's own packed copies need to stay in memory.

TensorFlow, our graph and OpenVINO's constants all read the one mapped copy. The files have no names, so they go with
the process however it ends. Where there is no room for them, the arrays are in memory.
"""

import contextlib
import ctypes
import logging
import mmap
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

log = logging.getLogger(__name__)

LARGE_BYTES = 2 << 20
_FILE_BYTES = 256 << 20  # arrays share files, since each mapping holds a descriptor
_SPARED_BYTES = 1 << 30  # of the disk, for others
_RELEASE_SECONDS = 0.03

_mappings: list[weakref.ref[mmap.mmap]] = []


class Scratch(contextlib.ExitStack):
    """Its arrays start on a page, and outlive it."""

    def __init__(self) -> None:
        super().__init__()
        self._file: IO[bytes] | None = None
        self._bytes, self._used, self._has_room = np.empty(0, np.uint8), 0, True

    def keep(self, values: NDArray[Any]) -> NDArray[Any]:
        """A copy in C order, unless the values are in such a file already."""
        flat = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        if (kept := _mapped(flat)) is None:
            kept = self.join([flat.data], len(flat))
        return kept.view(values.dtype).reshape(values.shape)

    def join(self, pieces: Iterable[bytes | memoryview], size: int) -> NDArray[np.uint8]:
        file = self._file_for(size) if size >= LARGE_BYTES and self._has_room else None
        if file:
            joined = self._bytes[self._used : self._used + size]
            file.seek(self._used)
            self._used += -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
            file.writelines(pieces)
            file.flush()
            return joined
        joined, done = np.frombuffer(mmap.mmap(-1, size or 1, mmap.MAP_PRIVATE), np.uint8, size), 0
        for piece in pieces:
            joined[done : (done := done + len(piece))] = np.frombuffer(piece, np.uint8)
        return joined

    def _file_for(self, size: int) -> IO[bytes] | None:
        if self._used + size <= len(self._bytes):
            return self._file
        size = max(size, min(2 * len(self._bytes), _FILE_BYTES))  # small ones first, since a tmpfs takes memory
        try:
            if shutil.disk_usage(tempfile.gettempdir()).free < size + _SPARED_BYTES:
                raise OSError(f"{tempfile.gettempdir()} is nearly full")
            self._file = self.enter_context(tempfile.TemporaryFile(prefix="pathembed-weights-"))  # noqa: SIM115
            self._file.truncate(size)
            if hasattr(os, "posix_fallocate"):  # so that no write fails later
                os.posix_fallocate(self._file.fileno(), 0, size)
            mapping = mmap.mmap(self._file.fileno(), size)
        except OSError as error:
            log.info("The weights stay in memory, which takes more of it. TMPDIR may name a disk for them: %s", error)
            self._has_room = False
            return None
        _mappings.append(weakref.ref(mapping, _mappings.remove))
        self._bytes, self._used = np.frombuffer(mapping, np.uint8), 0
        return self._file


def give_back_free_pages() -> None:
    """glibc keeps what is freed in the middle of its heaps."""
    if hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def _live_mappings() -> list[mmap.mmap]:
    return [mapping for reference in _mappings.copy() if (mapping := reference()) is not None]


def _mapped(flat: NDArray[np.uint8]) -> NDArray[np.uint8] | None:
    """By address, since an array that has been through TensorFlow does not know where it came from."""
    for whole in (np.frombuffer(each, np.uint8) for each in _live_mappings()):
        if 0 <= (start := flat.ctypes.data - whole.ctypes.data) < len(whole):
            return whole[start : start + len(flat)]
    return None


@contextlib.contextmanager
def releasing_pages() -> Iterator[None]:
    """Pages that were read leave this process again. A thread does it, since OpenVINO reads all in one call."""
    done = threading.Event()

    def release() -> None:
        for mapping in _live_mappings():
            mapping.madvise(mmap.MADV_DONTNEED)

    def run() -> None:
        while not done.wait(_RELEASE_SECONDS):
            release()
        release()

    (thread := threading.Thread(target=run, name="release-pages", daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
