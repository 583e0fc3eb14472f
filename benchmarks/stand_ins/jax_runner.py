"""Runs the programs that `benchmarks.gpu_program export` wrote: `python run.py FOLDER`. It needs JAX and Pillow.

It prints their speed, and leaves their vectors in the folder.
"""

import csv
import io
import json
import statistics
import sys
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.extend
import numpy as np
from PIL import Image

_TURNS = 5
_CALLS_IN_A_TURN = 40
_LANES = 2  # As in the engine, one batch is copied while another runs.


def read_tiles(path: Path) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        rows = csv.DictReader(io.StringIO(archive.read("labels.csv").decode("utf-8-sig")))
        return np.stack([Image.open(io.BytesIO(archive.read(row["file"]))).convert("RGB") for row in rows])


def compile_program(path: Path, weights: list[jax.Array]) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from patches in the host's memory to vectors there."""
    options = jax.extend.backend.get_compile_options(num_replicas=1, num_partitions=1)
    program = jax.extend.backend.get_backend().compile_and_load(path.read_text(), jax.devices()[:1], options)
    return lambda patches: np.asarray(program.execute([jax.device_put(patches), *weights])[0])


def embed(encode: Callable[[np.ndarray], np.ndarray], patches: np.ndarray, batch_size: int) -> np.ndarray:
    batches = np.arange(-(-len(patches) // batch_size) * batch_size).reshape(-1, batch_size) % len(patches)
    return np.concatenate([encode(patches[rows]) for rows in batches])[: len(patches)]


def rates(encode: Callable[[np.ndarray], np.ndarray], batch: np.ndarray, lanes: int) -> list[float]:
    found = []
    with ThreadPoolExecutor(lanes) as pool:
        for _ in range(_TURNS + 1):
            began = time.perf_counter()
            list(pool.map(encode, [batch] * _CALLS_IN_A_TURN))
            found.append(len(batch) * _CALLS_IN_A_TURN / (time.perf_counter() - began))
    return found[1:]  # The first turn warms up.


def main(folder: Path) -> None:
    programs = json.loads((folder / "programs.json").read_text())
    tiles, check = read_tiles(folder / "tiles.zip"), np.load(folder / "check.npy")
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}")
    for precision, types in programs["weight_types"].items():
        with np.load(folder / f"{precision}.npz") as stored:
            weights = [jax.device_put(stored[f"arr_{index}"].view(name)) for index, name in enumerate(types)]
        for size in programs["batch_sizes"]:
            began = time.perf_counter()
            encode = compile_program(folder / f"{precision}-{size}.mlir", weights)
            seconds = time.perf_counter() - began
            found = rates(encode, tiles[:size], lanes=1 if size == 1 else _LANES)
            print(
                f"{precision} in batches of {size}: {statistics.median(found):,.0f} patches/s "
                f"({min(found):,.0f} to {max(found):,.0f}), compiled in {seconds:.0f} s"
            )
            vectors = {"check": embed(encode, check, size), "tiles": embed(encode, tiles, size)}
            np.savez(folder / f"{precision}-{size}-vectors.npz", **vectors)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
