"""The colour that a heatmap gives each patch."""

import numpy as np

from pathembed.analysis.classifiers.classifier import Floats, Prediction, class_colour

FAINTEST, STRONGEST = 0.08, 0.7


def patch_colours(prediction: Prediction) -> Floats:
    """[N,4], from 0 to 1: the likeliest class's colour, more opaque the surer and the more attended to."""
    count = prediction.patches.shape[1]
    palette = np.array([class_colour(each) for each in range(count)]) / 255
    strength = (prediction.patches.max(axis=1) - 1 / count) / (1 - 1 / count)
    if prediction.attention is not None:
        strength *= prediction.attention.clip(max=1)
    opacity = FAINTEST + (STRONGEST - FAINTEST) * strength
    return np.column_stack([palette[prediction.patches.argmax(axis=1)], opacity]).astype(np.float32)
