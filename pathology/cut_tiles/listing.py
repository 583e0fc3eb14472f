"""The tiles in a folder or a zip, in the order of their names."""

import contextlib
import logging
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pathembed.pathology.errors import ImageError
from pathembed.pathology.file_names import is_litter
from pathembed.pathology.sources.choose_reader import Kind, has_slide_suffix, is_archive, kind_of
from pathembed.pathology.sources.picture.decoding import IMAGE_SUFFIXES
from pathembed.pathology.storage.buckets import BucketPath
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.paths import StoragePath
from pathembed.pathology.storage.zips import ZIP_SUFFIXES, ZipPath

log = logging.getLogger(__name__)

TILE_SUFFIXES = (*IMAGE_SUFFIXES, ".jpe", ".jfif", ".gif")


@dataclass(frozen=True)
class Tiles:
    """Whatever could be an image, slides too, so that none is passed over in silence."""

    root: StoragePath
    paths: list[str]  # from the root. A StoragePath for each would weigh five times as much
    listed: dict[str, StoragePath] = field(default_factory=dict)  # in a bucket, where that saves a request

    def __len__(self) -> int:
        return len(self.paths)

    def place(self, index: int) -> StoragePath:
        return self.listed.get(self.paths[index]) or self.root / self.paths[index]

    def name(self, index: int) -> str:
        return _as_text(self.paths[index], self.root)

    @property
    def is_remote(self) -> bool:
        return not isinstance(self.root.archive if isinstance(self.root, ZipPath) else self.root, DiskPath)


def list_tiles(place: StoragePath) -> Tiles:
    if not place.is_folder():
        if not place.is_file():
            raise ImageError(f"{place} does not exist. Name a folder of tiles, or a zip.")
        if kind_of(place) is not Kind.ZIP:
            return Tiles(place.parent, [place.name], {place.name: place})
        place = ZipPath(place)
    tiles, others = Tiles(place, []), Counter[str]()
    for path, file in _files(place):
        if file.suffix in ZIP_SUFFIXES or is_archive(file):
            log.warning("%s was not searched. If it holds tiles, unpack it, or name it by itself if it is a zip.", file)
        elif file.suffix in TILE_SUFFIXES or has_slide_suffix(file) or _is_unreadable_folder(file):
            tiles.paths.append(path)
            if isinstance(file, BucketPath):
                tiles.listed[path] = file
        else:
            others[file.suffix or "no suffix"] += 1
    if others:
        kinds = ", ".join(f"{count} {suffix[:12]!r}" for suffix, count in others.most_common(12))
        log.info("Files in %s that are no tiles: %s", place, kinds)
    if not tiles:
        raise ImageError(f"There are no tiles in {place}. Their names must end in one of {', '.join(TILE_SUFFIXES)}.")
    tiles.paths.sort(key=lambda path: _as_text(path, place))
    return tiles


def _files(root: StoragePath) -> Iterator[tuple[str, StoragePath]]:
    if isinstance(root, DiskPath):
        return ((path, root / path) for path in _on_disk(root.path, "", (root.path.resolve(),)))
    files = ((str(each).removeprefix(f"{root}/"), each) for each in root.files())
    return ((path, file) for path, file in files if not any(map(is_litter, path.split("/"))))


def _on_disk(folder: Path, prefix: str, above: tuple[Path, ...]) -> Iterator[str]:
    """Links are followed, unless they lead back. A folder that cannot be listed stands for what it holds."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if is_litter(entry.name):
                continue
            try:
                if not entry.is_dir() or entry.name.lower().endswith(".zarr"):
                    yield prefix + entry.name
                elif (real := Path(entry.path).resolve()) not in above:
                    yield from _on_disk(real, f"{prefix}{entry.name}/", (*above, real))
            except OSError:
                yield prefix + entry.name


def _is_unreadable_folder(file: StoragePath) -> bool:
    """Or a broken link, which may have led to one."""
    return isinstance(file, DiskPath) and (os.path.isdir(file.path) or not os.path.exists(file.path))  # noqa: PTH110, PTH112  (never raise)


def _as_text(path: str, root: StoragePath) -> str:
    """In any locale. A byte that is not UTF-8 becomes \\xNN, so that names stay apart."""
    if isinstance(root, ZipPath) and not path.isascii():
        with contextlib.suppress(UnicodeError):  # macOS writes UTF-8 without saying so, which is read as code page 437
            return path.encode("cp437").decode()
    return path if path.isascii() else path.encode(errors="surrogateescape").decode(errors="backslashreplace")
