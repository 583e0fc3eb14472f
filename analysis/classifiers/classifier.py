"""A fitted classifier, and what it says of a slide's vectors."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pathembed.analysis.provenance import Provenance
from pathembed.model.arrays import Vectors

Kind = Literal["patch", "mean", "attention"]  # the last two learnt from slides' labels
Floats = NDArray[np.float32]

RESEARCH_ONLY = "For research use only. Not for diagnosis."

# Okabe and Ito's, which colour-blind readers can tell apart; then Tol's.
_COLOURS = "0072B2 D55E00 009E73 F0E442 CC79A7 56B4E9 E69F00 000000 332288 882255 999933 44AA99 AA4499 777777".split()  # noqa: SIM905


def class_colour(index: int) -> tuple[int, int, int]:
    red, green, blue = bytes.fromhex(_COLOURS[index % len(_COLOURS)])
    return red, green, blue


def softmax(logits: Floats) -> Floats:
    powers = np.exp(logits - logits.max(axis=-1, keepdims=True))
    return np.asarray(powers / powers.sum(axis=-1, keepdims=True), np.float32)


class Linear(NamedTuple):
    weights: Floats  # [D,outputs]
    bias: Floats

    def __call__(self, vectors: Vectors) -> Floats:
        return np.asarray(vectors @ self.weights + self.bias, np.float32)


class Attention(NamedTuple):
    """Gated attention: Ilse, Tomczak and Welling, arXiv:1802.04712, equation 9."""

    hidden: Linear  # to 2H: the values, then their gates
    score: Floats  # [H]

    def gates(self, vectors: Vectors) -> tuple[Floats, Floats]:
        values, gates = np.split(self.hidden(vectors), 2, axis=1)
        return np.tanh(values), np.asarray(0.5 + 0.5 * np.tanh(gates / 2), np.float32)  # a sigmoid that cannot overflow

    def __call__(self, vectors: Vectors) -> Floats:
        """[N], with a sum of 1."""
        values, gates = self.gates(vectors)
        return softmax((values * gates) @ self.score)


@dataclass(frozen=True)
class Prediction:
    slide: Floats  # [K]: each class's probability
    patches: Floats  # [N,K]: the same of each patch alone
    attention: Floats | None = None  # [N], where the mean patch has 1

    @property
    def heat(self) -> Floats:
        """[N,K], from 0 to 1: what heatmaps show. A patch that had little attention says little."""
        return self.patches if self.attention is None else self.patches * self.attention.clip(max=1)[:, None]


@dataclass(frozen=True)
class Classifier:
    kind: Kind
    classes: tuple[str, ...]
    provenance: Provenance  # of the vectors that it learnt from
    head: Linear
    attention: Attention | None = None
    scores: dict[str, float] = field(default_factory=dict)  # out of fold, if they could be measured
    name: str = ""  # of its file
    sha256: str = ""  # of all that the file holds

    def predict(self, vectors: Vectors) -> Prediction:
        """Of one slide's [N,D], with at least one row."""
        patches = softmax(logits := self.head(vectors))
        if self.attention:
            shares = self.attention(vectors)
            return Prediction(softmax(shares @ logits), patches, shares * len(shares))
        pooled = (patches if self.kind == "patch" else logits).mean(axis=0, dtype=np.float64).astype(np.float32)
        return Prediction(pooled if self.kind == "patch" else softmax(pooled), patches)
