"""Whether an engine's vectors are TensorFlow's, closely enough for its precision."""

from dataclasses import dataclass

import numpy as np

from model.drawn_tissue import draw_patches
from model.engine import Engine, Patches, Vectors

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


def check_patches() -> Patches:
    """Drawn tissue, with a pale patch, a dark one, and one that hangs over an image's edge."""
    patches = draw_patches(8)
    patches[5] = 240 - (255 - patches[5]) // 6
    patches[6] //= 2
    patches[7, :, 150:] = 0
    return patches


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
    """Compares both of the engine's ways of running: in full batches, and a patch alone."""
    size = engine.batch_size
    batched = [engine.encode(patches[start : start + size]) for start in range(0, len(patches), size)]
    alone = engine.encode(patches[:1], alone=True)
    return compare(np.concatenate([*batched, alone]), np.concatenate([reference, reference[:1]]))
