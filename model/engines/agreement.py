"""Whether an engine's vectors are TensorFlow's, closely enough for its precision."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass

import numpy as np

from pathembed.model.arrays import Patches, Vectors
from pathembed.model.engines.interface import Engine
from pathembed.model.synthetic_tissue import draw_glass, draw_patches


@dataclass(frozen=True)
class Agreement:
    """The worst figures over all patches compared."""

    cosine: float
    relative_error: float  # cosine alone would pass a vector of the wrong length

    def meets(self, bound: Agreement) -> bool:
        return self.cosine >= bound.cosine and self.relative_error <= bound.relative_error

    def __str__(self) -> str:
        return f"cosine {self.cosine:.6f}, relative error {self.relative_error:.1e}"


def bound_for(precision: str, is_named: bool) -> Agreement:
    """`auto` is to give 0.9999 on real tissue, whose worst patch can err more than the check's few."""
    narrow = Agreement(0.999, 0.06) if is_named else Agreement(0.99997, 0.01)
    return {"float32": Agreement(0.9999, 2e-4), "int8": Agreement(0.99, 0.2)}.get(precision, narrow)


def worst(agreements: Iterable[Agreement]) -> Agreement:
    cosines, errors = zip(*map(astuple, agreements), strict=True)
    return Agreement(min(cosines), max(errors))


def check_patches(own: Patches | None = None) -> Patches:
    """Drawn tissue, or every fifth of the user's calibration patches, which calibration then leaves out."""
    return _with_extremes(draw_patches(5) if own is None else own[::5])


def calibration_patches(own: Patches | None = None) -> Patches:
    return _with_extremes(draw_patches(24, first_seed=100) if own is None else np.delete(own, np.s_[::5], axis=0))


def blame_patches() -> Patches:
    """Others than the check's, or the layers would be chosen to suit just those."""
    return with_glass(_with_extremes(draw_patches(3, first_seed=200))[2:], seed=200)


def with_glass(patches: Patches, seed: int = 0) -> Patches:
    """Adds bare glass and a section's edge. Where all pixels are alike their roundings add up, and do not cancel."""
    edge = draw_glass(seed + 1)
    edge[:70, :110] = patches[0][:70, :110]
    return np.concatenate([patches, [draw_glass(seed), edge]])


def _with_extremes(patches: Patches) -> Patches:
    """Adds a pale patch, a dark one, and one that hangs over an image's edge."""
    pale, dark, overhanging = (patches[index % len(patches)].copy() for index in range(3))
    overhanging[:, 150:] = 0
    return np.concatenate([patches, [240 - (255 - pale) // 6, dark // 2, overhanging]])


@dataclass(frozen=True)
class Checked:
    engine: Engine
    agreement: Agreement
    gpus: tuple[str, ...] = ()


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

    # First, since OpenVINO's bindings set themselves up on first use, and deadlock if two threads get there together.
    results = [engine.encode(patches[:1], alone=True)]
    with ThreadPoolExecutor(engine.lanes) as pool:
        results += pool.map(in_batches, range(engine.lanes))
    return compare(np.concatenate(results), np.concatenate([reference[: len(each)] for each in results]))
