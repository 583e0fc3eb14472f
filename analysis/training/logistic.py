"""Logistic regression, whose regularisation is tuned on the examples that it is given and no others."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.utils.class_weight import compute_sample_weight

from pathembed.analysis.classifiers.classifier import Floats, Linear, softmax
from pathembed.analysis.training.folds import Numbers, deal, groups_in_each_class
from pathembed.model.arrays import Vectors

_STRENGTHS = (0.001, 0.01, 0.1, 1.0, 10.0)  # the inverse of scikit-learn's alpha
_UNTUNED = 0.1
_INNER_FOLDS = 3
_TUNED_ROWS = 5000


def scale_of(variances: Floats) -> Floats:
    """A dimension that barely varies here is not blown up, for it may vary on another slide."""
    return np.asarray(np.sqrt(variances + 0.01 * variances.mean()) + 1e-12, np.float32)


def unscaled(layer: Linear, centre: Floats, scale: Floats) -> Linear:
    """The layer that does to vectors what this one does to (vectors - centre) / scale."""
    weights = (layer.weights / scale[:, None]).astype(np.float32)
    return Linear(weights, np.asarray(layer.bias - centre.astype(np.float64) @ weights, np.float32))


def fit_logistic(vectors: Vectors, classes: Numbers, groups: Numbers, seed: int) -> Linear:
    """`classes` has each number from 0 up. Every class weighs the same, however rare."""
    return _fits(vectors, classes, [_tuned(vectors, classes, groups, seed)])[0]


def _fits(vectors: Vectors, classes: Numbers, strengths: list[float]) -> list[Linear]:
    centre = vectors.mean(axis=0, dtype=np.float64).astype(np.float32)
    scaled = vectors - centre
    scaled /= (scale := scale_of(np.einsum("ij,ij->j", scaled, scaled) / len(scaled)))
    model, layers = LogisticRegression(class_weight="balanced", max_iter=300, warm_start=True), []
    for strength in strengths:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the scores show what it is worth
            model.set_params(alpha=1 / strength).fit(scaled, classes)
        weights, bias = model.coef_.T, model.intercept_
        if len(bias) == 1:  # two classes get one logit
            weights, bias = weights * [-0.5, 0.5], bias * [-0.5, 0.5]
        layers.append(unscaled(Linear(weights, bias), centre, scale))
    return layers


def _tuned(vectors: Vectors, classes: Numbers, groups: Numbers, seed: int) -> float:
    count, order = classes.max() + 1, np.random.default_rng(seed).permutation(len(classes))
    rows = np.concatenate([order[classes[order] == each][: max(50, _TUNED_ROWS // count)] for each in range(count)])
    vectors, classes, groups = vectors[rows], classes[rows], groups[rows]
    if groups_in_each_class(classes, groups).min() < _INNER_FOLDS:
        return _UNTUNED
    folds, weights = deal(classes, groups, _INNER_FOLDS, seed), compute_sample_weight("balanced", classes)
    losses = np.zeros(len(_STRENGTHS))
    for held_out in (folds == each for each in range(_INNER_FOLDS)):
        if len(np.unique(classes[~held_out])) == count:
            for index, layer in enumerate(_fits(vectors[~held_out], classes[~held_out], list(_STRENGTHS))):
                right = softmax(layer(vectors[held_out]))[np.arange(held_out.sum()), classes[held_out]]
                losses[index] -= weights[held_out] @ np.log(right.clip(1e-7))
    return _STRENGTHS[losses.argmin()] if losses.any() else _UNTUNED
