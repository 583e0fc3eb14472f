"""Each kind of classifier behind two verbs: fit on some examples, and give the probabilities of others."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pathembed.analysis.classifiers.classifier import Attention, Floats, Kind, Linear, softmax
from pathembed.analysis.labels.examples import Example
from pathembed.analysis.training.attention import fit_attention
from pathembed.analysis.training.folds import Numbers
from pathembed.analysis.training.logistic import fit_logistic
from pathembed.model.arrays import Vectors
from pathembed.net.cache import Cache

_HELD_BYTES = 1_000_000_000  # of slides' vectors. The rest is read again

Fitted = tuple[Linear, Attention | None]


class Learner(Protocol):
    def fit(self, rows: Numbers, classes: Numbers, groups: Numbers, seed: int) -> Fitted:
        """On these examples alone. The arrays run alike."""

    def probabilities(self, fitted: Fitted, rows: Numbers) -> Floats: ...


def learner_for(kind: Kind, examples: Sequence[Example]) -> Learner:
    return _OfBags(examples) if kind == "attention" else _OfVectors(examples)


class _OfVectors:
    """Each example is a patch's vector, or the mean of a slide's."""

    def __init__(self, examples: Sequence[Example]) -> None:
        self._vectors = np.empty((len(examples), examples[0].entry.provenance.dimensions), np.float32)
        by_file = defaultdict(list)
        for index, each in enumerate(examples):
            by_file[each.entry].append((index, each.row))
        for entry, wanted in by_file.items():
            vectors = entry.read().features
            for index, row in wanted:
                self._vectors[index] = vectors.mean(axis=0, dtype=np.float64) if row is None else vectors[row]

    def fit(self, rows: Numbers, classes: Numbers, groups: Numbers, seed: int) -> Fitted:
        return fit_logistic(self._vectors[rows], classes, groups, seed), None

    def probabilities(self, fitted: Fitted, rows: Numbers) -> Floats:
        return softmax(fitted[0](self._vectors[rows]))


class _OfBags:
    def __init__(self, examples: Sequence[Example]) -> None:
        self._examples, self._held = examples, Cache(_HELD_BYTES, math.inf, lambda each: each.nbytes)

    def fit(self, rows: Numbers, classes: Numbers, groups: Numbers, seed: int) -> Fitted:
        return fit_attention(lambda each: self._bag(int(rows[each])), classes, groups, seed)

    def probabilities(self, fitted: Fitted, rows: Numbers) -> Floats:
        head, attention = fitted
        assert attention
        return np.array([softmax(attention(each) @ head(each)) for each in map(self._bag, rows.tolist())])

    def _bag(self, index: int) -> Vectors:
        return self._held.get(index, lambda: self._examples[index].entry.read().features)
