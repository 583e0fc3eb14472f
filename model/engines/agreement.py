"""Whether an engine's vectors are TensorFlow's, closely enough for its precision."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from pathembed.model.arrays import Patches, Vectors
from pathembed.model.engines.interface import Engine
from pathembed.model.engines.trial_patches import TrialPatches


@dataclass(frozen=True)
class Agreement:
    """The worst figures over all patches compared."""

    cosine: float
    relative_error: float  # cosine alone would pass a vector of the wrong length

    def meets(self, bound: Agreement) -> bool:
        return self.cosine >= bound.cosine and self.relative_error <= bound.relative_error

    def __str__(self) -> str:
        return f"cosine {self.cosine:.6f}, relative error {self.relative_error:.1e}"


@dataclass(frozen=True)
class CheckResult:
    """The agreement on tissue, and on glass and other extremes. A bound has the same form."""

    tissue: Agreement
    extremes: Agreement

    def meets(self, bound: CheckResult) -> bool:
        return self.tissue.meets(bound.tissue) and self.extremes.meets(bound.extremes)

    def __str__(self) -> str:
        return f"{self.tissue}; on glass and other extremes, cosine {self.extremes.cosine:.6f}"


@dataclass(frozen=True)
class Checked:
    engine: Engine
    agreement: CheckResult
    gpus: tuple[str, ...] = ()


EXACT = CheckResult(Agreement(1, 0), Agreement(1, 0))


# Flat patches such as bare glass have looser bounds: where all pixels are alike, their roundings add up and do not
# cancel. On tissue, the worst of many real patches errs more than the worst of the check's few. So AUTO_BOUND and
# INT8_AIM are stricter than the least cosines that they stand for, 0.9995 and 0.998. See docs/performance.md.
AUTO_BOUND = CheckResult(tissue=Agreement(0.9998, 0.025), extremes=Agreement(0.999, 0.06))
INT8_AIM = CheckResult(tissue=Agreement(0.9988, 0.06), extremes=Agreement(0.988, 0.2))
_INT8_BOUND = CheckResult(tissue=Agreement(0.99, 0.2), extremes=Agreement(0.95, 0.4))
_FLOAT32_BOUND = CheckResult(tissue=Agreement(0.9999, 2e-4), extremes=Agreement(0.9999, 2e-4))
_NAMED_HALF_BOUND = CheckResult(tissue=Agreement(0.999, 0.06), extremes=Agreement(0.999, 0.06))


def bound_for(precision: str, is_named: bool) -> CheckResult:
    """Return the least agreement with which a precision is served, which is looser if the user asked for it."""
    if precision == "float32":
        return _FLOAT32_BOUND
    if precision == "int8":
        return _INT8_BOUND
    return _NAMED_HALF_BOUND if is_named else AUTO_BOUND


def compare(vectors: Vectors, reference: Vectors) -> Agreement:
    if vectors.shape != reference.shape or not np.isfinite(vectors).all():
        return Agreement(0.0, float("inf"))
    ours, theirs = vectors.astype(np.float64), reference.astype(np.float64)
    tiny = 1e-30  # lets two zero vectors agree
    length = np.linalg.norm(theirs, axis=1)
    cosine = ((ours * theirs).sum(axis=1) + tiny) / (np.linalg.norm(ours, axis=1) * length + tiny)
    error = np.linalg.norm(ours - theirs, axis=1) / (length + tiny)
    return Agreement(float(cosine.min(initial=1)), float(error.max(initial=0)))


def worst(results: Iterable[CheckResult]) -> CheckResult:
    def worst_of(agreements: list[Agreement]) -> Agreement:
        return Agreement(
            min(agreement.cosine for agreement in agreements),
            max(agreement.relative_error for agreement in agreements),
        )

    results = list(results)
    return CheckResult(
        worst_of([result.tissue for result in results]), worst_of([result.extremes for result in results])
    )


@dataclass(frozen=True)
class Reference:
    """The check's patches, with the vectors that the model gives them as it was saved."""

    trial: TrialPatches
    vectors: Vectors

    @property
    def patches(self) -> Patches:
        return self.trial.patches

    def judge(self, vectors: Vectors, rows: Iterable[int]) -> CheckResult:
        """Compare an engine's vectors of these rows of the patches."""
        rows = list(rows)
        expected, is_tissue = self.vectors[rows], self.trial.is_tissue[rows]
        if vectors.shape != expected.shape:
            failure = compare(vectors, expected)
            return CheckResult(failure, failure)
        return CheckResult(
            compare(vectors[is_tissue], expected[is_tissue]), compare(vectors[~is_tissue], expected[~is_tissue])
        )


def check(engine: Engine, reference: Reference, most_patches: int | None = None) -> CheckResult:
    """Compare every way that the engine runs: a patch alone, and full batches on all lanes at once.

    OpenVINO compiles once for each of its streams, and has been seen to go wrong only when there are several.
    """
    patches = reference.patches[:most_patches]

    def in_batches(_lane: int) -> Vectors:
        starts = range(0, len(patches), engine.batch_size)
        return np.concatenate([engine.encode(patches[start : start + engine.batch_size]) for start in starts])

    # First, since OpenVINO's bindings set themselves up on first use, and deadlock if two threads get there together.
    runs = [engine.encode(patches[:1], alone=True)]
    with ThreadPoolExecutor(engine.lanes) as pool:
        runs += pool.map(in_batches, range(engine.lanes))
    return worst(reference.judge(vectors, range(len(vectors))) for vectors in runs)
