"""Whether an engine's vectors are TensorFlow's, closely enough for its precision."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from pathembed.model.arrays import Patches, Vectors
from pathembed.model.engines.interface import Engine
from pathembed.model.synthetic_tissue import draw_patches

# The least cosine and the greatest relative error. Cosine alone would pass a vector of the wrong length.
_BOUNDS = {"float32": (0.9999, 2e-4), "bfloat16": (0.9999, 0.02), "int8": (0.99, 0.2)}


@dataclass(frozen=True)
class Agreement:
    """The worst figures over all patches compared."""

    cosine: float
    relative_error: float

    def suffices_for(self, precision: str) -> bool:
        cosine, error = _BOUNDS[precision]
        return self.cosine >= cosine and self.relative_error <= error

    def __str__(self) -> str:
        return f"cosine {self.cosine:.6f}, relative error {self.relative_error:.1e}"


def check_patches(own: Patches | None = None) -> Patches:
    """Drawn tissue, or every fifth of the user's calibration patches, which calibration then leaves out."""
    return _with_extremes(draw_patches(5) if own is None else own[::5])


def calibration_patches(own: Patches | None = None) -> Patches:
    return _with_extremes(draw_patches(24, first_seed=100) if own is None else np.delete(own, np.s_[::5], axis=0))


def _with_extremes(patches: Patches) -> Patches:
    """Adds a pale patch, a dark one, and one that hangs over an image's edge."""
    pale, dark, overhanging = (patches[index % len(patches)].copy() for index in range(3))
    overhanging[:, 150:] = 0
    return np.concatenate([patches, [240 - (255 - pale) // 6, dark // 2, overhanging]])


def compare(vectors: Vectors, reference: Vectors) -> Agreement:
    if vectors.shape != reference.shape or not np.isfinite(vectors).all():
        return Agreement(0.0, float("inf"))
    ours, theirs = vectors.astype(np.float64), reference.astype(np.float64)
    tiny = 1e-30  # lets two zero vectors agree
    length = np.linalg.norm(theirs, axis=1)
    cosine = ((ours * theirs).sum(axis=1) + tiny) / (np.linalg.norm(ours, axis=1) * length + tiny)
    error = np.linalg.norm(ours - theirs, axis=1) / (length + tiny)
    return Agreement(float(cosine.min()), float(error.max()))


def check(engine: Engine, patches: Patches, reference: Vectors) -> Agreement:
    """Compares every way that the engine runs: a patch alone, and full batches on all lanes at once.

    OpenVINO compiles once for each of its streams, and has been seen to go wrong only when there are several.
    """

    def in_batches(_lane: int) -> Vectors:
        starts = range(0, len(patches), engine.batch_size)
        return np.concatenate([engine.encode(patches[start : start + engine.batch_size]) for start in starts])

    with ThreadPoolExecutor(engine.lanes) as pool:
        results = [*pool.map(in_batches, range(engine.lanes)), engine.encode(patches[:1], alone=True)]
    return compare(np.concatenate(results), np.concatenate([reference[: len(each)] for each in results]))
