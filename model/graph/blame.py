"""How much of a vector's error each layer causes when it multiplies in a narrow type.

Rounding changes a layer's result by some d, and the vector by about J d, where J is the vector's derivative. For a
random direction v, the mean of (v J d)^2 is that change's squared length, and one backward pass gives v J for every
layer. So a few passes do what would otherwise take a run for each layer.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import tensorflow as tf

from pathembed.model.arrays import Patches
from pathembed.model.graph.multiplies import Layers
from pathembed.model.graph.node import Array, Node, in_order
from pathembed.model.graph.quantize import LEAST_STRETCH, TOP_LEVEL, InputRange, Int8Layer
from pathembed.model.graph.to_tensorflow import Arithmetic, apply, constant_of
from pathembed.model.networks.network import CPU

# Gives a layer's result as a narrow type would, from the layer and its exact inputs.
type Approximation = Callable[[Node, Sequence[tf.Tensor]], tf.Tensor]

_DIRECTIONS = 3  # for each patch
_VALUES_AT_ONCE = 64 << 20  # a pass holds every node's result, for each of its patches


class _Rounding(Arithmetic):
    """Computes in float32, and rounds wherever either engine would: operands, results, and attention's scores."""

    def __init__(self, precision: str) -> None:
        super().__init__("float32")
        self._precision = precision

    def narrowed(self, x: tf.Tensor) -> tf.Tensor:
        return tf.cast(tf.cast(x, self._precision), x.dtype)

    def matmul(self, a: tf.Tensor, b: tf.Tensor, transposed: bool = False) -> tf.Tensor:
        return self.narrowed(super().matmul(a, b, transposed))


def in_half_precision(precision: str) -> Approximation:
    """Return the approximation that float16 or bfloat16 makes."""
    rounding = _Rounding(precision)

    def approximate(layer: Node, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        return rounding.narrowed(apply(layer, [rounding.narrowed(operand) for operand in inputs], rounding))

    return approximate


def in_int8(quantized: Mapping[Node, Int8Layer]) -> Approximation:
    """Return the approximation that these 8-bit layers make."""

    def approximate(layer: Node, inputs: Sequence[tf.Tensor]) -> tf.Tensor:
        int8 = quantized[layer]
        # Channels are last for a linear layer, and come before the image's axes for a convolution.
        per_channel = (-1, *[1] * (int8.weights.ndim - 2))
        low, step = int8.input_range.low.reshape(per_channel), int8.input_range.step.reshape(per_channel)
        rounded_input = _rounded_to_levels(inputs[0], int8.input_range, per_channel)
        # The layer is applied to the levels' values and not to the levels, so that its padding stays zero.
        weights = int8.weights * int8.scales.reshape(-1, 1, *per_channel[1:]) / step
        bias = int8.bias - (weights * low).reshape(len(weights), -1).sum(axis=1)
        operands = [rounded_input, tf.constant(weights[None]), *map(tf.zeros_like, inputs[2:])]
        return apply(layer, operands) + bias.reshape(per_channel)

    return approximate


def _rounded_to_levels(x: tf.Tensor, input_range: InputRange, per_channel: tuple[int, ...]) -> tf.Tensor:
    anchor = input_range.anchor or 0
    origin, step = input_range.anchor_values.reshape(per_channel), input_range.step.reshape(per_channel)
    if input_range.anchor is not None:
        reach = tf.reduce_max(tf.abs(x - origin) / step, axis=-1, keepdims=True)
        step = step * tf.maximum(reach / (TOP_LEVEL - anchor), LEAST_STRETCH)
    return tf.clip_by_value(tf.round((x - origin) / step), -anchor, TOP_LEVEL - anchor) * step + origin


def blame(output: Node, layers: Layers, approximation: Approximation, patches: Patches) -> dict[Node, Array]:
    """Return the squared relative error that each layer adds to each patch. It is not finite if the layer overflows."""
    directions = np.random.default_rng(0).choice(np.array([-1, 1]), (len(patches), _DIRECTIONS, *output.shape))
    at_once = max(1, _VALUES_AT_ONCE // sum(node.size for node in in_order(output) if not node.is_constant))
    cuts = range(at_once, len(patches), at_once)
    with tf.device(CPU):
        groups = zip(np.split(patches, cuts), np.split(directions.astype(output.dtype), cuts), strict=True)
        parts = [_errors(output, layers, approximation, *group) for group in groups]
    return {layer: np.concatenate([part[layer] for part in parts]) for layer in parts[0]}


def _errors(
    output: Node, layers: Layers, approximation: Approximation, patches: Patches, directions: Array
) -> dict[Node, Array]:
    """Go node by node, forward and then back, so that TensorFlow holds the weights of only one layer at a time."""
    nodes = [node for node in in_order(output) if not node.is_constant]
    values: dict[Node, tf.Tensor] = {}
    # Only a node that one of the layers can change needs a gradient. That of a convolution with respect to the image
    # is needed by none, and would take minutes on some CPUs.
    affected: set[Node] = set()

    def inputs_of(node: Node) -> list[tf.Tensor]:
        return [constant_of(source) if source.is_constant else values[source] for source in node.inputs]

    for node in nodes:
        values[node] = tf.constant(patches[:, None]) if node.op == "input" else apply(node, inputs_of(node))
        if node.dtype.kind == "f" and (node in layers or not affected.isdisjoint(node.inputs)):
            affected.add(node)
    lengths = np.linalg.norm(np.reshape(values[output], (len(patches), -1)), axis=1)
    errors = {node: np.zeros(len(patches)) for node in nodes if node in layers}
    gradients = {output: tf.unstack(directions, axis=1)}  # for each node, one for each direction
    for node in reversed(nodes):
        if node in gradients:
            own_gradients, inputs = gradients.pop(node), inputs_of(node)
            if node in layers:
                change = approximation(node, inputs) - values[node]
                shifts = [tf.reduce_sum(tf.reshape(change * slope, [len(change), -1]), 1) for slope in own_gradients]
                errors[node] = np.square(np.array(shifts, np.float64) / lengths).mean(axis=0)
            for source, more in _gradients_of_inputs(node, inputs, own_gradients, affected).items():
                if source in gradients:
                    more = list(map(tf.add, gradients[source], more, strict=True))
                gradients[source] = more
        del values[node]
    return errors


def _gradients_of_inputs(
    node: Node, inputs: list[tf.Tensor], gradients: list[tf.Tensor], wanted: set[Node]
) -> dict[Node, list[tf.Tensor]]:
    sources = {source: value for source, value in zip(node.inputs, inputs, strict=True) if source in wanted}
    if not sources:
        return {}
    if node.op == "linear":  # most of the work, which a tape would do once more
        return {node.inputs[0]: tf.unstack(tf.tensordot(tf.stack(gradients), tf.squeeze(inputs[1], 0), 1))}
    watched = list(sources.values())
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
        tape.watch(watched)
        result = apply(node, inputs)
    by_direction = [tape.gradient(result, watched, gradient, unconnected_gradients="zero") for gradient in gradients]
    return {
        source: [tf.convert_to_tensor(found[index]) for found in by_direction] for index, source in enumerate(sources)
    }
