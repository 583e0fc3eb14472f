"""Files and folders of this machine."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pathembed.pathology.storage.paths import StoragePath


@dataclass(frozen=True)
class DiskPath(StoragePath):
    path: Path
    version: tuple[int, int] | None = field(default=None, compare=False)  # size and time that a read must still find

    @classmethod
    def named(cls, text: str) -> DiskPath:
        """A link keeps its own name, since that is the name of its slide."""
        path = Path(os.path.expanduser(text))  # noqa: PTH111  (never raises)
        return cls(path.absolute().parent.resolve() / path.name if path.name not in ("", "..") else path.resolve())

    def __str__(self) -> str:
        return str(self.path)

    @property
    def parent(self) -> StoragePath:
        return DiskPath(self.path.parent)

    def __truediv__(self, name: str) -> StoragePath:
        return DiskPath(self.path / name)

    def is_file(self) -> bool:
        """A broken link counts, so that it is reported. A pipe or a device does not."""
        return self.path.is_file() or (self.path.is_symlink() and not self.path.exists())

    def is_folder(self) -> bool:
        return self.path.is_dir()

    def entries(self) -> list[StoragePath]:
        return [DiskPath(each) for each in sorted(self.path.iterdir())]

    def files(self) -> Iterator[StoragePath]:
        """Links to folders are not followed, so there is no loop."""
        paths = sorted(self.path.rglob("*")) if self.is_folder() else [self.path]
        return (DiskPath(each) for each in paths if each == self.path or each.is_file())

    @property
    def size(self) -> int:
        return self.version[0] if self.version else self.path.stat().st_size

    def pinned(self) -> StoragePath:
        return DiskPath(self.path, _version(self.path.stat()))

    def _read(self, start: int, stop: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(start)
            data = file.read(stop - start)
            if self.version and self.version != _version(os.fstat(file.fileno())):
                raise self._changed()
            return data


def _version(facts: os.stat_result) -> tuple[int, int]:
    return facts.st_size, facts.st_mtime_ns
