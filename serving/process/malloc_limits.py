"""Sets glibc's allocator for many threads and large buffers. With another allocator, these do nothing."""

import ctypes

from pathembed.model.threads import usable_cores

_LIBC = ctypes.CDLL(None)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGEST_HEAP_BLOCK = 32 << 20  # as far as glibc would raise it by itself; see mallopt(3)


def limit_arenas(threads: int | None = None) -> None:
    """Before any thread starts. By default there are eight for each core, and each grows to its own peak."""
    if hasattr(_LIBC, "gnu_get_libc_version"):
        _LIBC.mallopt(_M_ARENA_MAX, max(1, (threads or usable_cores()) // 2))


def reuse_free_pages() -> None:
    """Otherwise the pages of each list of tiles go back to the kernel, and the next list faults them in again."""
    if hasattr(_LIBC, "gnu_get_libc_version"):
        _LIBC.mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_HEAP_BLOCK)
