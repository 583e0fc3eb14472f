"""Each way to colour a slide's patches."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from pathembed.analysis.classifiers.classifier import Floats, Prediction, class_colour
from pathembed.analysis.heatmaps.colours import STRONGEST, patch_colours
from pathembed.analysis.layers.cohort_sample import CohortSample
from pathembed.analysis.search.patches import Patches
from pathembed.model.arrays import Vectors
from pathembed.pathology.features.preview import as_colours

Bytes = NDArray[np.uint8]

_STEPS = np.arange(256, dtype=np.uint8)
# Its lightness rises all the way, so it reads the same without colour vision.
_VIRIDIS = np.asarray(cv2.applyColorMap(_STEPS[:, None], cv2.COLORMAP_VIRIDIS), np.uint8)[:, 0, ::-1]
_PROBABILITY = np.column_stack([_VIRIDIS, np.full_like(_STEPS, 255)])
# From clear, which leaves unlike tissue as it is, to a yellow that is lighter than any stain.
_GLOW = np.linspace((255, 170, 0, 0), (255, 240, 40, 255), 256).astype(np.uint8)


class Key(NamedTuple):
    name: str
    colour: tuple[int, int, int]
    value: float  # for the whole slide, from 0 to 1


class Scale(NamedTuple):
    low: float
    high: float
    colours: Bytes  # [256,4]


@dataclass(frozen=True)
class Layer:
    colours: Bytes  # [N,4]: red, green, blue and opacity
    note: str
    keys: list[Key] = field(default_factory=list)
    labels: NDArray[np.intp] | None = None  # [N]: each patch's key
    values: Floats | None = None  # [N]
    scale: Scale | None = None


def by_embedding(patches: Patches, sample: CohortSample) -> Layer:
    scores = np.concatenate([block @ sample.axes for block in patches.blocks()])
    colours = as_colours(scores, sample.vectors @ sample.axes)
    return Layer(_with_opacity(colours, 1), "Like patches have like colours, in every slide.")


def by_cluster(patches: Patches, sample: CohortSample) -> Layer:
    centres = sample.centres
    offsets = np.vecdot(centres, centres) / 2
    labels = np.concatenate([(block @ centres.T - offsets).argmax(axis=1) for block in patches.blocks()])
    shares = np.bincount(labels, minlength=len(centres)) / len(labels)
    keys = [Key(f"Cluster {index + 1}", class_colour(index), share) for index, share in enumerate(shares.tolist())]
    note = "Shares of this slide. A cluster has one colour in every slide."
    return Layer(_with_opacity(_palette(keys)[labels], 1), note, keys, labels)


def by_similarity(patches: Patches, query: Vectors, sample: CohortSample) -> Layer:
    """The scale is the cohort's, so a slide with nothing like the query stays unlit."""
    low, high = np.percentile(sample.vectors @ query, [65, 99]).tolist()
    scale = Scale(min(low, high - 0.01), high, _GLOW)
    return _on_scale(patches.similarities(query), scale, "Cosine similarity to the query.")


def by_class(prediction: Prediction, classes: Sequence[str], numbers: Sequence[int]) -> Layer:
    """`numbers` choose the classes' colours."""
    keys = list(map(Key, classes, map(class_colour, numbers), prediction.slide.tolist(), strict=True))
    labels = prediction.patches.argmax(axis=1)
    colours = _with_opacity(_palette(keys)[labels], patch_colours(prediction)[:, 3] / STRONGEST)
    note = "The slide's scores. A patch has its likeliest class's colour, faint if unsure."
    return Layer(colours, note, keys, labels, prediction.patches.max(axis=1))


def by_probability(prediction: Prediction, index: int) -> Layer:
    weighted = ", times the attention that it had" * (prediction.attention is not None)
    return _on_scale(prediction.heat[:, index], Scale(0, 1, _PROBABILITY), f"Each patch's probability{weighted}.")


def _on_scale(values: Floats, scale: Scale, note: str) -> Layer:
    steps = np.rint(255 * ((values - scale.low) / (scale.high - scale.low)).clip(0, 1)).astype(np.uint8)
    return Layer(scale.colours[steps], note, values=values, scale=scale)


def _palette(keys: Sequence[Key]) -> Bytes:
    return np.array([each.colour for each in keys], np.uint8)


def _with_opacity(colours: Bytes, opacity: Floats | float) -> Bytes:
    return np.column_stack([colours, np.rint(255 * np.broadcast_to(opacity, len(colours))).astype(np.uint8)])
