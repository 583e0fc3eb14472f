"""A task's work files. They hold patient data, so those that a killed process left are removed by the next."""

import contextlib
import fcntl
import os
import shutil
import tempfile
import time
from pathlib import Path

_PREFIX = "pathembed-hosted-"
_SECONDS_TO_LOCK = 60


class Scratch:
    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
        self._held = contextlib.ExitStack()
        _lock(self.folder, self._held)

    def erase(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self._held.close()


def erase_abandoned() -> None:
    for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            if folder.lstat().st_uid == os.getuid() and folder.lstat().st_mtime < time.time() - _SECONDS_TO_LOCK:
                _lock(folder, held)
                shutil.rmtree(folder)


def _lock(folder: Path, held: contextlib.ExitStack) -> None:
    held.callback(os.close, descriptor := os.open(folder, os.O_RDONLY | os.O_DIRECTORY))
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
