"""8-bit layers: what OpenVINO computes from them, and how near that is to floats."""

import numpy as np
import pytest

from pathembed.model.engines.agreement import compare
from pathembed.model.engines.openvino_engine import OpenVinoEngine
from pathembed.model.graph import build
from pathembed.model.graph.node import Node

RANDOM = np.random.default_rng(0)
SIDE = 16
CALIBRATION = RANDOM.integers(96, 160, (20, SIDE, SIDE, 3), np.uint8)
PIXELS = Node("input", (), (1, SIDE, SIDE, 3), np.dtype(np.uint8))
FLOATS = build.elementwise("subtract", build.elementwise("convert", PIXELS, dtype=np.float32), 128.0)
TOKENS = build.reshape(FLOATS, (1, SIDE, SIDE * 3))


def dense(x, weights=None):
    weights = RANDOM.normal(0, 1, (32, x.shape[-1])) if weights is None else weights
    return build.linear(x, weights, RANDOM.normal(0, 1, len(weights)))


def padded_convolution():
    kernel = build.constant(RANDOM.normal(0, 1, (8, 3, 3, 3)), np.float32)
    geometry = {"strides": (2, 2), "padding": ((0, 1), (1, 0)), "dilations": (1, 1), "groups": 1}
    return build.make("convolution", [build.transpose(FLOATS, (0, 3, 1, 2)), kernel], (1, 8, 8, 8), **geometry)


LAYERS = {
    "linear": dense(TOKENS),
    "after ReLU": dense(build.make("activation", [TOKENS], TOKENS.shape, kind="relu")),
    "after a gate": dense(build.elementwise("multiply", TOKENS, build.elementwise("abs", TOKENS))),
    "padded convolution": padded_convolution(),
}


def results(layer, patches, as_convolution=False):
    """Return the layer's values in OpenVINO's int8, in blame's imitation of that, and in floats."""
    import tensorflow as tf

    from pathembed.model.graph.blame import in_int8
    from pathembed.model.graph.intermediate_values import intermediate_values
    from pathembed.model.graph.quantize import quantize
    from pathembed.model.graph.to_openvino import Dialect, to_openvino
    from pathembed.model.graph.to_tensorflow import constant_of

    graph = build.reshape(layer, (1, layer.size))
    quantized = quantize(graph, [layer], CALIBRATION, may_saturate=True)
    engine = OpenVinoEngine(
        to_openvino(graph, Dialect(int8_as_convolution=as_convolution), quantized=quantized), "float32"
    )
    actual = np.concatenate([engine.encode(patch[None]) for patch in patches])
    values = dict(intermediate_values(graph, {layer.inputs[0], graph}, patches))
    inputs = [tf.constant(values[layer.inputs[0]]), *map(constant_of, layer.inputs[1:])]
    imitated = in_int8(quantized)(layer, inputs).numpy()
    return actual, imitated.reshape(actual.shape), values[graph][:, 0]


@pytest.mark.parametrize("as_convolution", [False, True])
@pytest.mark.parametrize("kind", LAYERS)
def test_a_layer_is_near_its_floats_and_blame_imitates_it(kind, as_convolution):
    patches = np.random.default_rng(1).integers(96, 160, (3, SIDE, SIDE, 3), np.uint8)
    actual, imitated, exact = results(LAYERS[kind], patches, as_convolution)
    error = compare(actual, exact).relative_error
    assert 1e-4 < error < 0.02
    assert compare(actual, imitated).relative_error < error / 3


@pytest.mark.parametrize("kind", ["after ReLU", "after a gate"])
def test_an_activation_far_beyond_the_calibration_is_not_clipped(kind):
    patches = np.random.default_rng(1).integers(0, 256, (3, SIDE, SIDE, 3), np.uint8)
    actual, _, exact = results(LAYERS[kind], patches)
    assert compare(actual, exact).relative_error < 0.02


@pytest.mark.parametrize("as_convolution", [False, True])
def test_the_largest_inputs_and_weights_do_not_saturate(as_convolution):
    """Without VNNI, two neighbouring products are added in 16 bits."""
    layer = dense(TOKENS, np.random.default_rng(1).uniform(0.9, 1, (32, SIDE * 3)))
    actual, imitated, _ = results(layer, np.full((1, SIDE, SIDE, 3), 255, np.uint8), as_convolution)
    assert compare(actual, imitated).relative_error < 1e-4
