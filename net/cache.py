"""A cache bounded in bytes and in time, where threads that want one entry load it once."""

import contextlib
import threading
from collections.abc import Callable, Hashable, MutableMapping, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import cachetools

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Cache:
    def __init__(self, max_bytes: int, seconds: float, size_of: Callable[[Any], int]) -> None:
        self._entries: MutableMapping[Hashable, Any] = cachetools.TTLCache(max_bytes, seconds, getsizeof=size_of)
        self._loading: dict[Hashable, Future[Any]] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, load: Callable[[], V]) -> V:
        return self.get_many([key], lambda _: [load()])[0]

    def get_many(self, keys: Sequence[K], load: Callable[[list[K]], Sequence[V]]) -> list[V]:
        """`load` gets the keys that are neither held nor being loaded, and gives their values in order."""
        loaded: Future[dict[K, V]] = Future()
        with self._lock:
            values = {key: value for key in keys if (value := self._entries.get(key)) is not None}
            sources = {key: self._loading.setdefault(key, loaded) for key in keys if key not in values}
        if mine := [key for key, source in sources.items() if source is loaded]:
            try:
                loaded.set_result(dict(zip(mine, load(mine), strict=True)))
            except BaseException as error:
                loaded.set_exception(error)
            with self._lock:
                for key in mine:
                    del self._loading[key]
                for key, value in ({} if loaded.exception() else loaded.result()).items():
                    with contextlib.suppress(ValueError):  # larger than the whole cache
                        self._entries[key] = value
        return [values[key] if key in values else sources[key].result()[key] for key in keys]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()

    def forget(self, key: Hashable) -> bool:
        """Whether it was held."""
        with self._lock:
            return self._entries.pop(key, None) is not None
