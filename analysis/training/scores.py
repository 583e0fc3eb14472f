"""Accuracy, balanced accuracy and AUC, with 95% intervals from resampling patients or slides."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pathembed.analysis.classifiers.classifier import Floats
from pathembed.analysis.training.folds import Numbers, groups_in_each_class

NAMES = {"accuracy": "Accuracy", "balanced_accuracy": "Balanced accuracy", "auc": "AUC"}
_RESAMPLES = 500

Weights = NDArray[np.float64]


@dataclass(frozen=True)
class Score:
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3f} ({self.low:.3f} to {self.high:.3f})"


def measure(classes: Numbers, probabilities: Floats, groups: Numbers, seed: int) -> dict[str, Score]:
    """By NAMES. The AUC is the mean of each class's against the rest."""
    is_right = probabilities.argmax(axis=1) == classes
    ranks = [np.unique(each, return_inverse=True)[1] for each in probabilities.T]

    def scores(weights: Weights) -> list[float]:
        recalls = np.bincount(classes, weights * is_right) / np.bincount(classes, weights)
        areas = [_auc(each, classes == index, weights) for index, each in enumerate(ranks)]
        return [weights @ is_right / weights.sum(), recalls.mean(), float(np.mean(areas))]

    random, count = np.random.default_rng(seed), groups.max() + 1
    draws = (np.bincount(random.integers(count, size=count), minlength=count)[groups] for _ in range(_RESAMPLES))
    values = scores(np.ones(len(classes)))
    resampled = [scores(each.astype(float)) for each in draws if np.bincount(classes, each).all()]
    lows, highs = np.percentile([values, *resampled], [2.5, 97.5], axis=0)
    # Resampling cannot show a mistake that was never made. Clopper and Pearson's bound for no mistake can.
    fewest = groups_in_each_class(classes, groups).min()
    lows = np.minimum(lows, np.where(np.equal(values, 1), 0.025 ** (1 / np.array([count, fewest, fewest])), 1))
    return {name: Score(*map(float, each)) for name, *each in zip(NAMES, values, lows, highs, strict=True)}


def _auc(ranks: Numbers, is_positive: NDArray[np.bool_], weights: Weights) -> float:
    """scikit-learn's would sort again for every resample."""
    positives, negatives = (np.bincount(ranks, weights * each) for each in (is_positive, ~is_positive))
    return float(positives @ (negatives.cumsum() - negatives / 2) / (positives.sum() * negatives.sum()))
