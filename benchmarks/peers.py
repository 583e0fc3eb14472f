"""pathembed beside the runtimes that a user would take instead, on the same trained weights, fed from memory."""

import contextlib
import functools
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.labelled_patches import cosines, read_labelled_patches
from benchmarks.ratios import ratio
from benchmarks.rig import TRAINED_VIT, Rig
from pathembed import load
from pathembed.model.arrays import Patches, Vectors
from pathembed.model.networks.weights import open_weights
from pathembed.model.synthetic_tissue import draw_patches

_PATCHES = 48  # in a turn
_REFERENCE = "PyTorch float32"
# Each of our precisions is compared with the fastest peer that reaches this least cosine.
_LEAST_COSINES = {"auto": 0.9995, "float32": 0.99999, "int8": 0.998}

type Run = Callable[[], Vectors]


def report(rig: Rig, turns: int, peers_python: Path, tiles: str | None) -> None:
    """Print each runtime's rate and least cosine, and our ratio to the fastest peer that is accurate enough."""
    if not peers_python.exists():
        print(f"peers       not run, since there is no {peers_python}. `make peers` installs it")
        return
    patches = _spread_sample(tiles) if tiles else draw_patches(_PATCHES)
    with _peers(rig, peers_python, patches) as peers:
        ours = {
            precision: functools.partial(load(TRAINED_VIT, precision=precision, device="cpu").embed, patches)
            for precision in _LEAST_COSINES
        }
        runs = peers | ours
        vectors = {name: run() for name, run in runs.items()}
        rates: dict[str, list[float]] = {name: [] for name in runs}
        for _ in range(turns):
            for name, run in runs.items():
                began = time.perf_counter()
                rates[name].append(len(run()) / (time.perf_counter() - began))

    print(f"peers       {TRAINED_VIT} on {len(patches)} patches of {'real' if tiles else 'drawn'} tissue")
    least = {name: cosines(found, vectors[_REFERENCE]).min() for name, found in vectors.items()}
    medians = {name: statistics.median(found) for name, found in rates.items()}
    for name in runs:
        label = f"pathembed {name}" if name in ours else name
        print(f"  {label:<22}{medians[name]:6.1f} patches/s, least cosine {least[name]:.6f}")
    for precision, bound in _LEAST_COSINES.items():
        rival = max((name for name in peers if least[name] >= bound), key=medians.__getitem__)
        print(f"  {precision} against {rival}: {ratio(rates[precision], rates[rival])}")


def _spread_sample(tiles: str) -> Patches:
    patches = read_labelled_patches(tiles).patches
    return patches[np.linspace(0, len(patches) - 1, _PATCHES).astype(int)]


@contextlib.contextmanager
def _peers(rig: Rig, python: Path, patches: Patches) -> Iterator[dict[str, Run]]:
    """Start the peers in their own environment, and give a function for each that embeds the patches."""
    np.save(rig.folder / "patches.npy", patches)

    def answer() -> str:
        return worker.stdout.readline() or sys.exit(f"The peers failed in {python}. `make peers` installs them.")

    def run(name: str) -> Vectors:
        print(name, file=worker.stdin, flush=True)
        answer()
        return np.load(rig.folder / "vectors.npy")

    with open_weights(TRAINED_VIT) as weights:
        command = [python, "-I", Path(__file__).parent / "stand_ins/peers_worker.py", weights.path, rig.folder]
        environment = rig.environment | {"HF_HUB_OFFLINE": "1"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, env=environment, text=True, **pipes) as worker:
            greeting = json.loads(answer())
            print(f"peers       {greeting['versions']}")
            yield {name: functools.partial(run, name) for name in greeting["names"]}
