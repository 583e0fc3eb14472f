"""Temporary copies, of what cannot be read by ranges where it is."""

import contextlib
import os
import shutil
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path

from pathembed.net.cache import Cache
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.paths import StoragePath

_SPOOLS = Cache(8, 86_400, lambda spool: 1)  # for two open slides: three channels of each, or two of its levels
_in_use: list[Sequence[StoragePath]] = []  # the files of each open slide
_folders: set[str] = set()
_folders_lock = threading.Lock()  # held to make a file in one


class Spool:
    """A file without a name, which goes with its last reference."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        with tempfile.TemporaryFile(prefix="pathembed-") as file:
            self.crc = 0
            for piece in pieces:
                file.write(piece)
                self.crc = zlib.crc32(piece, self.crc)
            self.size, self._descriptor = file.tell(), os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)

    def read(self, start: int, stop: int) -> bytes:
        return os.pread(self._descriptor, stop - start, start)


def spooled(place: StoragePath, version: Hashable, make: Callable[[], Spool]) -> Spool:
    """The copy of a file that can only be had from its beginning. The version must change with its content."""
    return _SPOOLS.get((place, version), make)


@contextlib.contextmanager
def keeping_spools(places: Sequence[StoragePath]) -> Iterator[None]:
    """Meanwhile `forget_spools` spares these places, what they hold, and the zips that hold them."""
    _in_use.append(places)
    try:
        yield
    finally:
        _in_use.remove(places)


def forget_spools() -> None:
    used = [f"{place}/" for places in _in_use.copy() for place in places]
    _SPOOLS.clear(but=lambda key: any(each.startswith(f"{key[0]}/") or f"{key[0]}/".startswith(each) for each in used))


@contextlib.contextmanager
def on_disk(places: Sequence[StoragePath]) -> Iterator[Path]:
    """The first place, for a library that wants a path. The others are files and folders beside it."""
    if isinstance(first := places[0], DiskPath):
        yield first.path
        return
    with contextlib.ExitStack() as cleanup:
        with _folders_lock:
            _folders.add(name := tempfile.mkdtemp(prefix="pathembed-slide-"))
        cleanup.callback(_folders.discard, name)
        cleanup.callback(shutil.rmtree, name, ignore_errors=True)
        folder = DiskPath(Path(name))
        for place in places:
            for file in place.files():
                path = Path(str(folder.below(place.name + str(file).removeprefix(str(place)))))
                with _folders_lock:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    copy = path.open("wb")
                with copy:
                    copy.writelines(file.pieces())
        yield Path(str(folder.below(first.name)))


def remove_copies_before_exit() -> None:
    """For a process that will end without waiting for its threads. Any that would make another copy waits for ever."""
    _folders_lock.acquire()
    for name in _folders.copy():
        shutil.rmtree(name, ignore_errors=True)
