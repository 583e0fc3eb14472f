"""Keeps a process with many threads from growing under glibc's allocator. With another, these do nothing."""

import ctypes

from pathembed.model.threads import usable_cores

_LIBC = ctypes.CDLL(None)
_M_ARENA_MAX = -8


def limit_arenas(threads: int | None = None) -> None:
    """Before any thread starts. By default there are eight for each core, and each grows to its own peak."""
    if hasattr(_LIBC, "gnu_get_libc_version"):
        _LIBC.mallopt(_M_ARENA_MAX, max(1, (threads or usable_cores()) // 2))


def give_back_free_pages() -> None:
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)
