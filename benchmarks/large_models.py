"""The field's largest encoders: memory, both starts, and the rate beside timm and beside bare multiplies."""

import contextlib
import json
import re
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks import serving_speed, stages
from benchmarks.ratios import ratio
from benchmarks.rig import Rig
from pathembed.model.arrays import Patches
from pathembed.model.encoder import load_encoder
from pathembed.model.engines.agreement import compare
from pathembed.model.graph.multiplies import multiplies_of, multiply_adds
from pathembed.model.graph.translate import translate
from pathembed.model.networks.network import Network
from pathembed.model.networks.weights import open_weights
from pathembed.model.options import ModelOptions
from pathembed.model.synthetic_tissue import draw_patches
from pathembed.pathology.parallel import CORES

_PATCHES = max(8, 2 * CORES)  # in a turn
_BARE_SECONDS = 3


def vit_l(rig: Rig, turns: int, timm_python: Path) -> None:
    with _written(rig, "vit-l") as (model, cache):
        _starts(rig, model, cache)
        _rates(rig, model, cache, turns, timm_python)


def vit_g(rig: Rig) -> None:
    with _written(rig, "vit-g") as (model, cache):
        _starts(rig, model, cache)


@contextlib.contextmanager
def _written(rig: Rig, name: str) -> Iterator[tuple[Path, Path]]:
    """The model's folder and an empty cache, which take gigabytes."""
    folder = rig.folder / "large"
    subprocess.run([sys.executable, "-m", "benchmarks.stand_ins.timm_folders", name, folder / name], check=True)
    yield folder / name, folder / "cache"
    shutil.rmtree(folder)


def _starts(rig: Rig, model: Path, cache: Path) -> None:
    size, seconds = (model / "model.safetensors").stat().st_size, []
    print(f"{model.name:<11} {size / 1e9:.2f} GB of float32 weights")
    for which in ("first", "second"):
        with rig.serving(model, "--cache-dir", str(cache), "--device", "cpu") as server:
            serving_speed.turn(server, rig.store, serving_speed.Load("", (), clients=1, patches=2, requests=1))
            peak = sum(map(_peak_bytes, [server.process, *server.process.children(recursive=True)]))
        seconds.append(server.seconds_to_start)
        print(f"  {which + ' start':<14}{seconds[-1]:.1f} s, at a peak of {peak / 1e9:.2f} GB: {peak / size:.2f}x")
    print(f"  the second takes {seconds[1] / seconds[0]:.0%} of the first's time")


def _peak_bytes(process: psutil.Process) -> int:
    """The kernel's own record, which misses no short peak as sampling would."""
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(kilobytes) * 1024


def _rates(rig: Rig, model: Path, cache: Path, turns: int, timm_python: Path) -> None:
    with open_weights(str(model)) as weights:
        work = multiply_adds(multiplies_of(translate(Network(weights))))
    patches, ours, bare, theirs = draw_patches(_PATCHES), [], [], []
    with contextlib.ExitStack() as stack:
        encoder = stack.enter_context(load_encoder(ModelOptions(str(model), cache_dir=cache, device="cpu")))
        precision = encoder.info.precision
        timm = stack.enter_context(_timm(rig, timm_python, model, patches, precision)) if timm_python.exists() else None
        batch = max((1, 4, _PATCHES), key=lambda size: timm(size)["rate"]) if timm else 0
        bare_rate = stack.enter_context(_bare_multiplies(precision))
        for _ in range(turns):
            began = time.perf_counter()
            vectors = np.concatenate(list(encoder.stream([patches])))
            ours.append(len(patches) / (time.perf_counter() - began))
            bare.append(bare_rate())
            theirs += [timm(batch)] if timm else []

    rate = statistics.median(ours)
    print(f"  {rate:.2f} patches/s in {precision}, of {2 * work / 1e9:.1f} GFLOP each")
    print(f"  bare multiplies run at {2 * statistics.median(bare) / 1e9:.0f} GFLOP/s")
    print(f"  against those: {ratio([each * work for each in ours], bare, '{:.0%}')}")
    if not theirs:
        print("  timm was not run. `make peers` installs it")
        return
    rates, agreement = [each["rate"] for each in theirs], compare(vectors, np.array(theirs[0]["vectors"]))
    print(f"  {theirs[0]['versions']}: {statistics.median(rates):.2f} patches/s at its best batch size, {batch}")
    print(f"  against that: {ratio(ours, rates)}; the vectors have {agreement}")


@contextlib.contextmanager
def _bare_multiplies(precision: str) -> Iterator[Callable[[], float]]:
    """Gives what measures them, in multiply-adds a second."""
    engine, work = stages.bare_multiplier(precision)

    def rate() -> float:
        rates, end = [], time.perf_counter() + _BARE_SECONDS
        while time.perf_counter() < end:
            rates.append(stages.calls_a_second(engine, pool))
        return statistics.median(rates) * work

    with ThreadPoolExecutor(engine.lanes) as pool:
        yield rate


@contextlib.contextmanager
def _timm(rig: Rig, python: Path, model: Path, patches: Patches, precision: str) -> Iterator[Callable[[int], Any]]:
    """Gives what runs a turn at a batch size."""
    np.save(file := rig.folder / "patches.npy", patches)
    command = [python, "-I", Path(__file__).parent / "stand_ins/timm_worker.py", model, file, precision]
    environment = rig.environment | {"HF_HUB_OFFLINE": "1", "OMP_NUM_THREADS": str(CORES)}

    def turn(batch: int) -> Any:
        print(batch, file=worker.stdin, flush=True)
        return json.loads(
            worker.stdout.readline() or sys.exit(f"timm failed in {python}. Install torch and timm there.")
        )

    with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as worker:
        yield turn
