from pathembed.net import cache as module
from pathembed.net.cache import Cache


def held(cache, keys):
    return "".join(key for key in keys if cache.forget(key))


def test_the_least_recently_used_make_room():
    cache = Cache(6, 60, len)
    for key in "abcad":
        cache.get(key, lambda: "xx")
    assert held(cache, "abcd") == "acd"
    cache.get_many("efg", lambda keys: ["xx"] * 3)
    assert held(cache, "efg") == "efg"


def test_use_does_not_lengthen_an_entrys_life(monkeypatch):
    cache, values = Cache(100, 10, len), []
    for now in (0, 9, 10, 19):
        with monkeypatch.context() as patch:
            patch.setattr(module.time, "monotonic", lambda now=now: now)
            values.append(cache.get("key", lambda now=now: str(now)))
    assert values == ["0", "0", "10", "10"]


def test_clearing_frees_the_room_of_all_but_those_spared():
    cache = Cache(4, 60, len)
    cache.get_many("ab", lambda keys: ["xx"] * 2)
    cache.clear(but=lambda key: key == "a")
    cache.get("c", lambda: "xx")
    assert held(cache, "abc") == "ac"
