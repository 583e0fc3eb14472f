"""Fits gated attention pooling and its linear head, a few slides at a step, so that a cohort need not fit in memory.

The gradient is written out in NumPy. It is a dozen lines, and with it a seed gives the same weights whether or not the
machine has a GPU, and neither training nor classifying waits for TensorFlow.
"""

import logging
import math
from collections.abc import Callable

import numpy as np
from sklearn.metrics import roc_auc_score
from sklearn.utils.extmath import randomized_svd

from pathembed.analysis.classifiers.classifier import Attention, Floats, Linear, softmax
from pathembed.analysis.training.folds import Numbers
from pathembed.analysis.training.logistic import fit_logistic, scale_of, unscaled
from pathembed.model.arrays import Vectors

log = logging.getLogger(__name__)

_FREE_UNITS, _UNITS_FOR_A_CLASS = 24, 4
_SAMPLED_PATCHES, _USUAL_AXES, _MOST_UNUSUAL = 6000, 32, 16
_LEAST_SLIDES_SEEN, _LEAST_EPOCHS, _SLIDES_IN_A_STEP = 1200, 5, 4
_RATE, _DROPOUT = 0.002, 0.25
_DECAY = 1500  # over all steps, so that a larger cohort is held back less

Bags = Callable[[int], Vectors]  # a slide's vectors, by its index
Parameters = list[Floats]  # for scaled vectors: the hidden layer's weights and bias, the score, and the head's two


def fit_attention(bag: Bags, classes: Numbers, groups: Numbers, seed: int) -> tuple[Linear, Attention]:
    """`classes` has each number from 0 up. Every class weighs the same, however rare."""
    random, count = np.random.default_rng(seed), int(classes.max()) + 1
    samples = np.stack([random.choice(bag(each), -(-_SAMPLED_PATCHES // len(classes))) for each in range(len(classes))])
    if _has_too_few_patches(samples, classes):
        log.warning("There are too few patches to learn attention from, so all patches of a slide weigh the same.")
        means = np.stack([bag(index).mean(axis=0) for index in range(len(classes))])
        return fit_logistic(means, classes, groups, seed), _even_attention(means.shape[1])
    centre, scale = samples.mean(axis=(0, 1)), scale_of(samples.var(axis=(0, 1)))
    detectors, trust = _detectors(lambda each: (bag(each) - centre) / scale, (samples - centre) / scale, classes)
    parameters = _start(detectors, trust, random)
    steps = max(_LEAST_SLIDES_SEEN, _LEAST_EPOCHS * len(classes)) // _SLIDES_IN_A_STEP
    optimiser, chances = _Adam(parameters, _DECAY / steps), 1 / np.bincount(classes)[classes] / count
    for step in range(steps):
        gradients = []
        for each in random.choice(len(classes), _SLIDES_IN_A_STEP, p=chances).tolist():
            dropping = np.where(random.random(len(scale)) < _DROPOUT, np.inf, scale * (1 - _DROPOUT))
            gradients.append(gradient(parameters, bag(each), classes[each], centre, dropping.astype(np.float32)))
        optimiser.step([np.sum(each, axis=0) for each in zip(*gradients, strict=True)], _RATE * (1 - step / steps))
    return network(parameters, centre, scale)


def _usual_axes(dimensions: int) -> int:
    return min(_USUAL_AXES, math.ceil(dimensions / 8))


def _has_too_few_patches(samples: Floats, classes: Numbers) -> bool:
    """Tell whether the usual axes would explain every patch, so that the CPU's roundings would pick the unusual one."""
    sums = samples.sum(axis=2)  # which tell distinct vectors apart
    distinct_counts = [len(np.unique(sums[classes != label])) for label in range(classes.max() + 1)]
    return min(distinct_counts) <= _usual_axes(samples.shape[2]) + 1


def _even_attention(dimensions: int) -> Attention:
    one_unit = Linear(np.zeros((dimensions, 2), np.float32), np.zeros(2, np.float32))
    return Attention(one_unit, np.zeros(1, np.float32))


def _detectors(bag: Bags, samples: Floats, classes: Numbers) -> tuple[Linear, Floats]:
    """For each class, an output near 1 for the patches that other classes' slides explain least, and -1 for theirs.

    Also how far to trust each, up to 1: normal slides hold nothing that others lack. From a random start, a few dozen
    slides are learnt by heart before attention has found a small lesion.
    """
    usual, axes = [], _usual_axes(samples.shape[-1])
    for each in range(classes.max() + 1):
        others = np.concatenate(samples[classes != each])
        usual.append((centre := others.mean(axis=0), randomized_svd(others - centre, axes, random_state=0)[2]))
    found = np.array([[_unusual(vectors, *each) for each in usual] for vectors in map(bag, range(len(classes)))])
    own = np.array([found[classes == each, each, 1:].mean(axis=0) for each in range(len(usual))])
    other = np.array([found[classes != each, each, 1:].mean(axis=0) for each in range(len(usual))])
    weights = 2 * (own - other) / (np.square(own - other).sum(axis=1, keepdims=True) + 1e-6)
    trust = np.array([roc_auc_score(classes == each, found[:, each, 0]) - 0.5 for each in range(len(usual))]).clip(1e-3)
    return Linear(weights.T, -(weights * (own + other) / 2).sum(axis=1)), trust / trust.max()


def _unusual(vectors: Vectors, centre: Floats, axes: Floats) -> Floats:
    """Of the patches that the axes explain least: how little, followed by their mean vector."""
    offsets = vectors - centre
    unexplained = np.einsum("ij,ij->i", offsets, offsets) - np.square(offsets @ axes.T).sum(axis=1)
    rows = np.argsort(-unexplained)[: np.clip(len(vectors) // 100, 1, _MOST_UNUSUAL)]
    return np.append(unexplained[rows].mean(), vectors[rows].mean(axis=0))


def _start(detectors: Linear, trust: Floats, random: np.random.Generator) -> Parameters:
    dimensions, count = detectors.weights.shape
    units = _FREE_UNITS + (led := _UNITS_FOR_A_CLASS * count)
    weights, bias = random.normal(0, dimensions**-0.5, (dimensions, 2 * units)), np.zeros(2 * units)
    score = random.normal(0, units**-0.5, units)
    weights[:, :led], bias[:led], score[:led] = (
        np.repeat(each, _UNITS_FOR_A_CLASS, -1) for each in (*detectors, 2 * trust)
    )
    weights[:, units : units + led] = 0  # their gates are half open
    return [each.astype(np.float32) for each in (weights, bias, score, np.zeros((dimensions, count)), np.zeros(count))]


def network(parameters: Parameters, centre: Floats, scale: Floats) -> tuple[Linear, Attention]:
    hidden, head = (unscaled(Linear(*each), centre, scale) for each in (parameters[:2], parameters[3:]))
    return head, Attention(hidden, parameters[2])


def gradient(parameters: Parameters, vectors: Vectors, label: int, centre: Floats, scale: Floats) -> Parameters:
    """Of one slide's cross-entropy."""
    head, attention = network(parameters, centre, scale)
    values, gates = attention.gates(vectors)
    shares = softmax((gated := values * gates) @ attention.score)
    pooled = shares @ vectors
    by_logits = softmax(head(pooled))
    by_logits[label] -= 1
    by_pooled = head.weights @ by_logits
    by_scores = shares * (vectors @ by_pooled - pooled @ by_pooled)
    by_scores[np.abs(by_scores) < 1e-20] = 0  # or their products are subnormal, which is slow
    by_gated = np.outer(by_scores, attention.score) * gates
    by_hidden = np.hstack([by_gated * (1 - values**2), by_gated * (values - gated)])
    by_bias = by_hidden.sum(axis=0)
    by_weights = (vectors.T @ by_hidden - np.outer(centre, by_bias)) / scale[:, None]
    by_head = np.outer((pooled - centre) / scale, by_logits).astype(np.float32)
    return [by_weights, by_bias, by_scores @ gated, by_head, by_logits]


class _Adam:
    """With decoupled weight decay: Loshchilov and Hutter, arXiv:1711.05101."""

    def __init__(self, parameters: Parameters, decay: float) -> None:
        self._parameters, self._decay, self._steps = parameters, decay, 0
        self._moments = [np.zeros((2, *each.shape), np.float32) for each in parameters]

    def step(self, gradients: Parameters, rate: float) -> None:
        self._steps += 1
        for values, slope, (mean, square) in zip(self._parameters, gradients, self._moments, strict=True):
            mean += 0.1 * (slope - mean)
            square += 0.001 * (slope**2 - square)
            direction = mean / (1 - 0.9**self._steps) / (np.sqrt(square / (1 - 0.999**self._steps)) + 1e-8)
            values -= rate * (direction + self._decay * values)
