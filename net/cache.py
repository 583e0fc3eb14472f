"""A cache bounded in bytes and in time, where threads that want one entry load it once."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any


class Cache:
    """The least recently used go first. It works on lists of keys, since a lookup is made for every tile."""

    def __init__(self, max_bytes: int, seconds: float, size_of: Callable[[Any], int]) -> None:
        self._max_bytes, self._seconds, self._size_of = max_bytes, seconds, size_of
        self._entries: OrderedDict[Hashable, tuple[Any, int, float]] = OrderedDict()  # value, bytes, end of its life
        self._bytes = 0
        self._loading: dict[Hashable, Future[Any]] = {}
        self._lock = threading.Lock()

    def get[V](self, key: Hashable, load: Callable[[], V]) -> V:
        return self.get_many([key], lambda _: [load()])[0]

    def get_many[K: Hashable, V](self, keys: Sequence[K], load: Callable[[list[K]], Sequence[V]]) -> list[V]:
        """`load` gets the keys that are neither held nor being loaded, and gives their values in order."""
        with self._lock:
            values = self._held(keys)
            if not (missing := [key for key in keys if key not in values]):
                return [values[key] for key in keys]
            loaded: Future[dict[K, V]] = Future()
            sources = {key: self._loading.setdefault(key, loaded) for key in missing}
        if mine := [key for key, source in sources.items() if source is loaded]:
            try:
                loaded.set_result(dict(zip(mine, load(mine), strict=True)))
            except BaseException as error:
                loaded.set_exception(error)
            with self._lock:
                for key in mine:
                    del self._loading[key]
                self._keep({} if loaded.exception() else loaded.result())
        results = {source: source.result() for source in dict.fromkeys(sources.values())}
        return [values[key] if key in values else results[sources[key]][key] for key in keys]

    def clear(self, but: Callable[[Any], bool] = lambda key: False) -> None:
        with self._lock:
            for key in [key for key in self._entries if not but(key)]:
                self._bytes -= self._entries.pop(key)[1]

    def forget(self, key: Hashable) -> bool:
        """Whether it was held."""
        with self._lock:
            if was_held := bool(self._held([key])):
                self._bytes -= self._entries.pop(key)[1]
            return was_held

    def _held[K](self, keys: Sequence[K]) -> dict[K, Any]:
        values, now = {}, time.monotonic()
        for key in keys:
            if entry := self._entries.get(key):
                if now < entry[2]:
                    values[key] = entry[0]
                    self._entries.move_to_end(key)
                else:
                    self._bytes -= self._entries.pop(key)[1]
        return values

    def _keep[K](self, values: dict[K, Any]) -> None:
        now = time.monotonic()
        for key, value in values.items():
            if (size := self._size_of(value)) <= self._max_bytes:
                self._entries[key] = value, size, now + self._seconds
                self._bytes += size
        while self._bytes > self._max_bytes or (self._entries and next(iter(self._entries.values()))[2] <= now):
            self._bytes -= self._entries.popitem(last=False)[1][1]
