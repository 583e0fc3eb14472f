"""A zip file as a folder. Nothing in it is unpacked under its own name."""

import itertools
import struct
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from pathembed.net.cache import Cache
from pathembed.pathology.errors import SlideError
from pathembed.pathology.storage.paths import SAMPLED_BYTES, StoragePath, is_outward
from pathembed.pathology.storage.temporary_copies import Spool, spooled

ZIP_SUFFIXES = (".zip", ".ozx")
_MOST_INFLATION, _HARMLESS_BYTES = 200, 500_000_000  # deflate reaches 1,000 times on zeros, and about 20 on a slide
_PIECE_BYTES = 1 << 20
_HEADER_BYTES = 4 << 20  # had without unpacking the rest

_indexes = Cache(4, 86_400, lambda index: 1)


class _Index:
    def __init__(self, archive: StoragePath) -> None:
        stream = archive.open()
        try:
            self.zip = zipfile.ZipFile(stream)
        except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError, struct.error) as error:
            raise stream.failure or SlideError(
                f"The zip file {archive.name} is cut off or damaged ({error}). Copy it again."
            ) from error
        self.members: dict[str, zipfile.ZipInfo] = {}
        self.folders: defaultdict[str, set[str]] = defaultdict(set, {"": set()})
        for member in self.zip.infolist():
            if is_outward(member.filename):
                raise SlideError(f"{archive.name} holds {member.filename[:200]!r}, a name that leads out of the zip.")
            parts = [each for each in member.filename.replace("\\", "/").split("/") if each not in ("", ".")]
            if parts and not member.filename.endswith(("/", "\\")):
                self.members["/".join(parts)] = member
                for depth, part in enumerate(parts):
                    self.folders["/".join(parts[:depth])].add(part)
        inflated = sum(each.file_size for each in self.members.values())
        if inflated > max(_HARMLESS_BYTES, _MOST_INFLATION * archive.size):
            raise SlideError(
                f"{archive.name} inflates from {archive.size:,} to {inflated:,} bytes, which no slide does. "
                "If you trust it, unpack it yourself."
            )


@dataclass(frozen=True)
class ZipPath(StoragePath):
    archive: StoragePath
    path: str = ""  # empty for the zip's top

    def __str__(self) -> str:
        return f"{self.archive}/{self.path}" if self.path else str(self.archive)

    @property
    def parent(self) -> StoragePath:
        return ZipPath(self.archive, self.path.rpartition("/")[0]) if self.path else self.archive.parent

    def __truediv__(self, name: str) -> StoragePath:
        return ZipPath(self.archive, f"{self.path}/{name}".lstrip("/"))

    def is_file(self) -> bool:
        return self.path in self._index.members

    def is_folder(self) -> bool:
        return self.path in self._index.folders

    def entries(self) -> list[StoragePath]:
        return [self / name for name in sorted(self._index.folders[self.path])]

    @property
    def size(self) -> int:
        return self._member.file_size

    def pinned(self) -> StoragePath:
        return ZipPath(self.archive.pinned(), self.path)

    def fingerprint(self, most_bytes: int = SAMPLED_BYTES) -> str:
        return f"{self.size}:{self._member.CRC}"

    def _read(self, start: int, stop: int) -> bytes:
        member = self._member
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise SlideError(f"{self} is encrypted, or packed by a method other than deflate. Unpack the zip first.")
        if self.size <= _PIECE_BYTES:
            return b"".join(self.pieces())[start:stop]
        if member.compress_type == zipfile.ZIP_DEFLATED and stop <= min(_HEADER_BYTES, self.size // 8):
            return b"".join(itertools.islice(self.pieces(), -(-stop // _PIECE_BYTES)))[start:stop]
        if member.compress_type == zipfile.ZIP_DEFLATED:
            return spooled(self, self.fingerprint(), lambda: Spool(self.pieces())).read(start, stop)
        header = self.archive.read(max(0, member.header_offset), 30)
        if len(header) < 30 or not header.startswith(b"PK\3\4"):
            raise SlideError(f"{self} is not where its zip's index says. Copy the zip again.")
        return self.archive.read(member.header_offset + 30 + sum(struct.unpack("<26xHH", header)) + start, stop - start)

    def pieces(self) -> Iterator[bytes]:
        """zipfile stops at the stated size, and checks the CRC."""
        try:
            with self._index.zip.open(self._member) as file:
                while piece := file.read(_PIECE_BYTES):
                    yield piece
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
            raise SlideError(f"{self} cannot be unpacked ({error}). Copy the zip again.") from error

    @property
    def _index(self) -> _Index:
        return _indexes.get(self.archive, lambda: _Index(self.archive))

    @property
    def _member(self) -> zipfile.ZipInfo:
        if not (member := self._index.members.get(self.path)):
            raise SlideError(f"{self} does not exist.")
        return member


def forget_indexes() -> None:
    _indexes.clear()
