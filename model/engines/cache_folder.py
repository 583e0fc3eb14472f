"""Keeps the cache's folder within its bound. Other processes may be using the folder at any time.

An entry appears by a rename and is read from a file that is held open, so removing one harms no reader.
"""

import contextlib
import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

MOST_BYTES = 16 * 10**9  # three ViT-g in float32
_ENTRY = "[0-9a-f]" * 64 + ".model"
_PARTIAL = "partial-" + "?" * 8
_SPARED_BYTES = 256 << 20  # of the disk, which jobs and feature files may share
_UNTOUCHED_SECONDS = 60  # a writer may not have its lock yet, or be on a host whose locks we do not see


@contextlib.contextmanager
def partial_folder(folder: Path) -> Iterator[Path]:
    """Locked while it is in use, which tells it from one that a kill has left."""
    with tempfile.TemporaryDirectory(prefix="partial-", dir=folder) as name, Path(name, "lock").open("w") as lock:
        with contextlib.suppress(OSError):  # not every file system has locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield Path(name)


def clear_partial_folders(folder: Path) -> None:
    for partial in folder.glob(_PARTIAL):
        with contextlib.suppress(OSError):
            changed = max(each.stat().st_mtime for each in (partial, *partial.iterdir()))
            if time.time() - changed > _UNTOUCHED_SECONDS and not _is_locked(partial / "lock"):
                shutil.rmtree(partial)


def _is_locked(path: Path) -> bool:
    try:
        with path.open("r+") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def make_room(folder: Path, size: int) -> None:
    """Removes the entries that were used longest ago. If the disk would still be too full, it removes none."""
    if size > MOST_BYTES:
        raise OSError(f"it takes {size / 1e6:,.0f} MB, and the cache holds {MOST_BYTES / 1e6:,.0f} MB at most")
    entries: list[tuple[Path, os.stat_result]] = []
    for path in folder.glob(_ENTRY):
        with contextlib.suppress(FileNotFoundError):
            entries.append((path, path.stat()))
    held = sum(status.st_size for _, status in entries)
    lacking = size + min(size, _SPARED_BYTES) - shutil.disk_usage(folder).free
    if lacking > held:
        raise OSError(f"it takes {size / 1e6:,.0f} MB, for which the disk of {folder} has no room")
    excess = max(lacking, held + size - MOST_BYTES)
    for path, status in sorted(entries, key=lambda each: each[1].st_mtime):
        if excess > 0:
            with contextlib.suppress(PermissionError):  # another user's
                path.unlink(missing_ok=True)
                excess -= status.st_size
