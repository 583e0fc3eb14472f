"""Temporary copies, of what cannot be read by ranges where it is."""

import contextlib
import os
import tempfile
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path

from pathembed.net.cache import Cache
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.paths import StoragePath

_SPOOLS = Cache(4, 86_400, lambda spool: 1)  # enough for a slide's three channels, or two of its levels


class Spool:
    """A file without a name, which goes with its last reference."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        with tempfile.TemporaryFile(prefix="pathembed-") as file:
            file.writelines(pieces)
            self.size, self._descriptor = file.tell(), os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)

    def read(self, start: int, stop: int) -> bytes:
        return os.pread(self._descriptor, stop - start, start)


def spooled(key: Hashable, make: Callable[[], Spool]) -> Spool:
    """The copy of a file that can only be had from its beginning. The key must change with its content."""
    return _SPOOLS.get(key, make)


def forget_spools() -> None:
    _SPOOLS.clear()


@contextlib.contextmanager
def on_disk(places: Sequence[StoragePath]) -> Iterator[Path]:
    """The first place, for a library that wants a path. The others are files and folders beside it."""
    if isinstance(first := places[0], DiskPath):
        yield first.path
        return
    with tempfile.TemporaryDirectory(prefix="pathembed-slide-") as name:
        folder = DiskPath(Path(name))
        for place in places:
            for file in place.files():
                path = Path(str(folder.below(place.name + str(file).removeprefix(str(place)))))
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("wb") as copy:
                    copy.writelines(file.pieces())
        yield Path(str(folder.below(first.name)))
