"""`pathembed serve` beside the stock pipeline, through HTTP from a DICOMweb store."""

import itertools
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import requests

from benchmarks.ratios import ratio
from benchmarks.rig import Rig, Server, added_megabytes
from benchmarks.stand_ins.store import dicom_path, series_url

_ACROSS = 200  # patches in a row of the slide
_unread = itertools.count()  # no patch is asked for twice


class Load(NamedTuple):
    model: str
    flags: tuple[str, ...]
    clients: int
    patches: int  # in a request
    requests: int  # in a turn


LOADS = {
    "default": Load("vit", (), 3, 16, 3),
    "float32": Load("vit", ("--precision", "float32"), 3, 16, 3),
    "int8": Load("vit", ("--precision", "int8"), 3, 16, 3),
    "lone-patch": Load("vit", (), 1, 1, 12),
    "front-end": Load("free", (), 5, 100, 15),
}


def _ask(server: Server, store: str, numbers: list[int]) -> None:
    series = series_url(store, 224 * _ACROSS, 1_000_000)
    places = [{"x_origin": n % _ACROSS * 224, "y_origin": n // _ACROSS * 224} for n in numbers]
    instance = {"dicom_path": dicom_path(series), "patch_coordinates": places}
    reply = requests.post(f"{server.url}/predict", json={"instances": [instance]}, timeout=900)
    if reply.content.count(b"embedding_vector") != len(numbers):
        raise RuntimeError(reply.text[:500])


def _fresh(count: int) -> list[int]:
    return list(itertools.islice(_unread, count))


def turn(server: Server, store: str, load: Load) -> float:
    work, began = [_fresh(load.patches) for _ in range(load.requests)], time.perf_counter()
    with ThreadPoolExecutor(load.clients) as pool:
        list(pool.map(lambda numbers: _ask(server, store, numbers), work))
    return load.patches * load.requests / (time.perf_counter() - began)


def compare(rig: Rig, name: str, turns: int) -> None:
    load = LOADS[name]
    with rig.stock(load.model) as stock, rig.ours(load.model, *load.flags) as ours:
        for server in (stock, stock, ours):  # each of the three workers must compile for the batch size
            turn(server, rig.store, load._replace(clients=max(3, load.clients)))
        rates = [(turn(ours, rig.store, load), turn(stock, rig.store, load)) for _ in range(turns)]
    our_rates, stock_rates = zip(*rates, strict=True)
    medians = f"{statistics.median(our_rates):.1f} against {statistics.median(stock_rates):.1f} patches/s"
    print(f"{name:<11} {medians}: {ratio(our_rates, stock_rates)}")


def memory(rig: Rig) -> None:
    with rig.ours("free") as server:
        _ask(server, rig.store, _fresh(1))
        added = added_megabytes(server.process, lambda: _ask(server, rig.store, _fresh(4000)))
    print(f"memory      {added:.0f} MB added by a request for 4,000 patches")


def start(rig: Rig) -> None:
    seconds = []
    for _ in range(2):
        with rig.ours("vit", "--cache-dir", str(rig.folder / "empty-cache")) as server:
            seconds.append(server.seconds_to_start)
    print(f"start       ready in {seconds[0]:.1f} s the first time, {seconds[1]:.1f} s the second")
