"""Files that are whole or absent, whenever the process is killed; and locks between those who write them."""

import contextlib
import fcntl
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from pathembed.pathology.errors import PathologyError


def replace_whole(scratch: Path, final: Path) -> None:
    with scratch.open("rb") as file:
        os.fsync(file.fileno())
    scratch.replace(final)


def make_folder(folder: Path) -> None:
    """Before long work, so that it is not lost. Raises PathologyError."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise PathologyError(f"--out {folder} cannot be made a folder: {error.strerror}.") from error
    if not os.access(folder, os.W_OK):
        raise PathologyError(f"--out {folder} cannot be written to.")


def write_whole(path: Path, data: bytes) -> None:
    """Makes its folder too. Raises PathologyError."""
    scratch = path.with_name(f".{os.getpid()}-{threading.get_ident()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            scratch.write_bytes(data)
            replace_whole(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise PathologyError(f"{path} cannot be written: {error.strerror}.") from error


@contextlib.contextmanager
def locked(path: Path) -> Iterator[BinaryIO]:
    with path.open("a+b") as file:
        with contextlib.suppress(OSError):  # some cluster file systems have no locks; files are still whole
            fcntl.flock(file, fcntl.LOCK_EX)
        yield file
