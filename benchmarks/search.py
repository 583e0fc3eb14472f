"""Search in a large cohort of mixed real vectors: recall against exact search, time and memory."""

import json
import shutil
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import requests

import pathembed
from benchmarks.rig import Rig, Server, added_megabytes, resident_megabytes
from benchmarks.stand_ins.feature_files import ACROSS, SIDE, embedded_tiles, write_slide
from pathembed.model.arrays import Vectors
from pathembed.model.synthetic_tissue import draw_patches

_PATCHES = 10_000  # of a slide
_KINDS = 200  # real vectors that a slide draws on, so that its patches resemble each other, as real ones do
_MIXED = 4
_QUERIES, _TOP = 100, 10


def report(rig: Rig, tiles: str | None, vectors: int, dimensions: int) -> None:
    real = _real_vectors(rig, tiles)
    print(f"search      mixing {len(real):,} vectors of {tiles or 'drawn tissue'}, in {dimensions} dimensions")
    if dimensions < real.shape[1]:
        real = real @ np.linalg.qr(np.random.default_rng(0).normal(size=(real.shape[1], dimensions))).Q.astype("f4")
    small, large = (_measure(rig, real, max(2, count // _PATCHES)) for count in (vectors // 10, vectors))
    print(f"  ten times the vectors take {large / small:.1f} times as long")


def _real_vectors(rig: Rig, tiles: str | None) -> Vectors:
    if not tiles:
        return pathembed.load().embed(draw_patches(1000))
    return pathembed.read_features(embedded_tiles(rig, tiles)).features


def _slide(real: Vectors, number: int) -> Vectors:
    random = np.random.default_rng(number)
    kinds = real[random.choice(len(real), min(_KINDS, len(real)), replace=False)]
    weights = np.zeros((_PATCHES, len(kinds)), np.float32)
    parts = random.integers(len(kinds), size=(_PATCHES, _MIXED))
    np.add.at(weights, (np.arange(_PATCHES)[:, None], parts), random.dirichlet(np.ones(_MIXED), _PATCHES))
    return weights @ kinds


class _Query(NamedTuple):
    slide: int
    row: int
    other_slides: bool


def _write_cohort(folder: Path, slide: Callable[[int], Vectors], slides: int, queries: list[_Query]) -> Vectors:
    """The exact tenth-best cosine of each query. Its own patch never counts."""
    folder.mkdir()
    asked = np.stack([slide(each.slide)[each.row].copy() for each in queries])
    asked /= np.linalg.norm(asked, axis=1, keepdims=True)
    best = np.empty((len(queries), slides, _TOP), np.float32)
    for number in range(slides):
        write_slide(folder / f"{number}.h5", vectors := slide(number))
        cosines = asked @ vectors.T / np.linalg.norm(vectors, axis=1)
        for index, query in enumerate(queries):
            if query.slide == number:
                cosines[index, slice(None) if query.other_slides else query.row] = -1
        best[:, number] = np.partition(cosines, -_TOP)[:, -_TOP:]
    return np.sort(best.reshape(len(queries), -1))[:, -_TOP]


def _command(rig: Rig, folder: Path) -> str:
    run = rig.run("search", folder, "--like", "0:0,0", "--json")
    if len(json.loads(run.output)) != _TOP:
        raise RuntimeError(f"pathembed search gave {run.output}")
    return f"{run.seconds:.1f} s in {run.megabytes:.0f} MB"


def _ask(server: Server, queries: list[_Query], least: Vectors) -> tuple[list[float], float]:
    """Each query's milliseconds, and the share of its true neighbours that were found."""
    times, found = [], 0
    with requests.Session() as session:
        for (slide, row, other_slides), tenth in zip(queries, least, strict=True):
            own = {"slide": str(slide), "x": row % ACROSS * SIDE, "y": row // ACROSS * SIDE}
            body = {"like": own, "top": _TOP + (not other_slides), "otherSlides": other_slides}
            began = time.perf_counter()
            (reply := session.post(f"{server.url}/search", json=body, timeout=600)).raise_for_status()
            times.append(1000 * (time.perf_counter() - began))
            others = [each for each in reply.json() if not each.items() >= own.items()][:_TOP]
            found += sum(each["similarity"] >= tenth - 1e-6 for each in others)  # similarities have six decimals
    return times, found / (_TOP * len(queries))


def _measure(rig: Rig, real: Vectors, slides: int) -> float:
    """The median milliseconds of a query."""
    random, folder = np.random.default_rng(0), rig.folder / f"cohort-{slides}"
    unmixed, pool = np.split(random.permutation(real), [min(_QUERIES, len(real) // 4)])
    patches = random.integers([slides, _PATCHES], size=(_QUERIES, 2)).tolist()
    kinds = {
        "a patch": [_Query(*each, False) for each in patches],
        "a patch, in other slides": [_Query(*each, True) for each in patches],
        "a real vector that is in no mixture": [_Query(slides, row, True) for row in range(len(unmixed))],
    }
    every, medians = [each for queries in kinds.values() for each in queries], []
    least = _write_cohort(folder, lambda at: _slide(pool, at) if at < slides else unmixed, slides + 1, every)
    first, second = _command(rig, folder), _command(rig, folder)
    disk = sum(each.stat().st_size for each in folder.glob(".pathembed/.search/*")) / 1e6
    print(f"  {slides * _PATCHES:,} vectors: the first command {first}, the second {second}; index of {disk:.0f} MB")
    with rig.ours("free", "--features", str(folder)) as server:
        while disk and "The search index holds" not in server.log.read_text():
            time.sleep(0.1)

        def ask() -> None:
            for index, (kind, queries) in enumerate(kinds.items()):
                times, recall = _ask(server, queries, least[index * _QUERIES :][: len(queries)])
                medians.append(statistics.median(times))
                print(
                    f"    {kind}: recall@{_TOP} {recall:.3f}, "
                    f"median {medians[-1]:.1f} ms, 95% within {np.percentile(times, 95):.1f} ms"
                )

        before = resident_megabytes(server.process)
        print(f"    the server, all its processes: {before + added_megabytes(server.process, ask):.0f} MB")
    shutil.rmtree(folder)
    return medians[0]
