import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from pathembed.net.cache import Cache


def test_an_entry_being_loaded_is_awaited_instead_of_loaded_again():
    cache, loads, started, second_loaded = Cache(100, 60, len), [], threading.Event(), threading.Event()

    def load(keys):
        loads.append(keys)
        (started if len(loads) == 1 else second_loaded).set()
        assert second_loaded.wait(60)
        return [key.upper() for key in keys]

    with ThreadPoolExecutor() as pool:
        first = pool.submit(cache.get_many, ["a", "b"], load)
        assert started.wait(60)
        assert cache.get_many(["b", "c"], load) == ["B", "C"]
    assert first.result() == ["A", "B"]
    assert loads == [["a", "b"], ["c"]]


def test_failures_and_oversized_values_are_not_kept():
    cache = Cache(4, 60, len)
    with pytest.raises(ZeroDivisionError):
        cache.get("key", lambda: 1 / 0)
    assert cache.get("key", lambda: "too long") == "too long"
    assert cache.get("key", lambda: "fits") == "fits"
    assert cache.get("key", lambda: "new") == "fits"
