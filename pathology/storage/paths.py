"""The one interface for a file or a folder, wherever it is."""

import abc
import hashlib
import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath
from typing import Any

from pathembed.pathology.errors import SlideError

SAMPLED_BYTES = 64 << 20  # of a slide, for its fingerprint
_BLOCKS, _BLOCK_BYTES = 16, 1 << 16
_LEAST_READ, _MOST_READ_AHEAD = 1 << 15, 1 << 21
_PIECE_BYTES = 8 << 20


class StoragePath(abc.ABC):
    """An address that holds nothing open, so it can go to another process. `str` gives it without secrets."""

    @property
    def name(self) -> str:
        return str(self).rstrip("/").rpartition("/")[2]

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    @property
    @abc.abstractmethod
    def parent(self) -> StoragePath: ...

    @abc.abstractmethod
    def __truediv__(self, name: str) -> StoragePath: ...

    @abc.abstractmethod
    def is_file(self) -> bool: ...

    @abc.abstractmethod
    def is_folder(self) -> bool: ...

    @abc.abstractmethod
    def entries(self) -> list[StoragePath]:
        """A folder's files and folders, by name."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def _read(self, start: int, stop: int) -> bytes:
        """For a range that is inside the file, and not empty."""

    def pinned(self) -> StoragePath:
        """This file as it is now: a read fails once it has changed. A remote file is pinned by its first request."""
        return self

    def read(self, start: int = 0, count: int | None = None) -> bytes:
        """Short only at the file's end. Any thread may call it."""
        stop = self.size if count is None else min(start + count, self.size)
        if len(data := self._read(start, stop) if start < stop else b"") < stop - start:
            raise self._changed()
        return data

    def _changed(self) -> SlideError:
        return SlideError(f"{self} changed while it was read. Run again.")

    def read_ranges(self, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        """Each start and count. Neighbours are fetched together, since a request costs more than its bytes."""
        runs: list[list[int]] = []  # start, stop, and the indices of its ranges
        for index in sorted(range(len(ranges)), key=ranges.__getitem__):
            start, count = ranges[index]
            if not runs or start > runs[-1][1] + _LEAST_READ or start + count > runs[-1][0] + _PIECE_BYTES:
                runs.append([start, start])
            runs[-1][1] = max(runs[-1][1], start + count)
            runs[-1].append(index)
        found = [b""] * len(ranges)
        for first, stop, *indices in runs:
            data = self.read(first, stop - first)
            for index in indices:
                found[index] = data[ranges[index][0] - first : sum(ranges[index]) - first]
        return found

    def pieces(self) -> Iterator[bytes]:
        return (self.read(start, _PIECE_BYTES) for start in range(0, self.size, _PIECE_BYTES))

    def open(self, mode: str = "rb", buffering: int = 0) -> Stream:
        return Stream(self)

    def below(self, path: str) -> StoragePath:
        """By a path that a file gave, which may not lead out of this folder."""
        if is_outward(path):
            raise SlideError(f"The name {path[:200]!r} leads out of {self}, so it is not followed.")
        place = self
        for part in PurePosixPath(path.replace("\\", "/")).parts:
            place /= part
        return place

    def files(self) -> Iterator[StoragePath]:
        """This file, or all in this folder to any depth."""
        return (
            itertools.chain.from_iterable(each.files() for each in self.entries()) if self.is_folder() else iter([self])
        )

    def fingerprint(self, most_bytes: int = SAMPLED_BYTES) -> str:
        """Changes with a file's content. Slides reach many gigabytes, so only blocks spread over it are read."""
        if self.size <= most_bytes:
            return hashlib.sha256(self.read()).hexdigest()
        blocks, length = (_BLOCKS, _BLOCK_BYTES) if most_bytes >= _BLOCKS * _BLOCK_BYTES else (1, most_bytes // 2)
        starts = ((self.size - length) * index // blocks for index in range(blocks + 1))
        return f"{self.size}:{hashlib.sha256(b''.join(self.read(start, length) for start in starts)).hexdigest()}"


def is_outward(path: str) -> bool:
    parts = path.replace("\\", "/").split("/")
    return ".." in parts or (len(parts) > 1 and (not parts[0] or parts[0].endswith(":")))


class Stream(io.RawIOBase):
    """For parsers that want a file. It reads further ahead the longer they go on in order."""

    def __init__(self, place: StoragePath) -> None:
        self._place, self._position, self._start, self._held = place, 0, 0, b""
        self.name, self._size = place.name, place.size
        self.failure: Exception | None = None  # kept, because parsers take some errors for an absent value

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (self._size if whence == io.SEEK_END else self._position * (whence == io.SEEK_CUR))
        if position < 0:
            raise OSError("a position before the file's start")
        self._position = int(position)
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        left = max(0, self._size - self._position)
        count, skip = left if size is None or size < 0 else min(size, left), self._position - self._start
        if count and not 0 <= skip <= len(self._held) - count:
            goes_on = 0 <= skip <= len(self._held) + _LEAST_READ
            ahead = max(_LEAST_READ, min(2 * len(self._held), _MOST_READ_AHEAD) * goes_on)
            try:
                self._held, self._start, skip = self._place.read(self._position, max(count, ahead)), self._position, 0
            except Exception as error:
                self.failure = error
                raise
        self._position += count
        return self._held[skip : skip + count]

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        data = self.read(len(target))
        target[: len(data)] = data
        return len(data)
