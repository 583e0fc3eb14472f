"""How much of a vector's error each layer causes when it multiplies in a narrow type.

Rounding changes a layer's result by some d, and the vector by about J d, where J is the vector's derivative. For a
random direction v, the mean of (v J d)^2 is that change's squared length, and one backward pass gives v J for every
layer. So a few passes do what would otherwise take a run for each layer.
"""

from collections.abc import Iterable

import numpy as np
import tensorflow as tf

from pathembed.model.arrays import Patches
from pathembed.model.graph.multiplies import multiplies_of
from pathembed.model.graph.node import Array, Node, in_order
from pathembed.model.graph.to_tensorflow import Arithmetic, apply, constant_of
from pathembed.model.networks.network import CPU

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

    def apply(self, layer: Node, inputs: Iterable[tf.Tensor]) -> tf.Tensor:
        return self.narrowed(apply(layer, [self.narrowed(each) for each in inputs], self))


def blame(output: Node, precision: str, patches: Patches) -> dict[Node, Array]:
    """For each multiply, the squared relative error [N] that it adds to each patch. Not finite if it overflows."""
    directions = np.random.default_rng(0).choice(np.array([-1, 1]), (len(patches), _DIRECTIONS, *output.shape))
    at_once = max(1, _VALUES_AT_ONCE // sum(each.size for each in in_order(output) if not each.is_constant))
    cuts = range(at_once, len(patches), at_once)
    with tf.device(CPU):
        groups = zip(np.split(patches, cuts), np.split(directions.astype(output.dtype), cuts), strict=True)
        parts = [_errors(output, _Rounding(precision), *group) for group in groups]
    return {layer: np.concatenate([part[layer] for part in parts]) for layer in parts[0]}


def _errors(output: Node, rounding: _Rounding, patches: Patches, directions: Array) -> dict[Node, Array]:
    """Node by node, forward and then back, so that TensorFlow holds the weights of only one layer at a time."""
    nodes = [each for each in in_order(output) if not each.is_constant]
    made: dict[Node, tf.Tensor] = {}

    def inputs_of(node: Node) -> list[tf.Tensor]:
        return [constant_of(each) if each.is_constant else made[each] for each in node.inputs]

    for node in nodes:
        made[node] = tf.constant(patches[:, None]) if node.op == "input" else apply(node, inputs_of(node))
    lengths = np.linalg.norm(np.reshape(made[output], (len(patches), -1)), axis=1)
    errors = {layer: np.zeros(len(patches)) for layer in multiplies_of(output)}
    slopes = {output: tf.unstack(directions, axis=1)}  # for each node, one for each direction
    for node in reversed(nodes):
        if (own := slopes.pop(node, None)) is not None:
            inputs = inputs_of(node)
            if node in errors:
                change = rounding.apply(node, inputs) - made[node]
                shifts = [tf.reduce_sum(tf.reshape(each * change, [len(change), -1]), 1) for each in own]
                errors[node] = np.square(np.array(shifts, np.float64) / lengths).mean(axis=0)
            for source, more in _slopes_of_inputs(node, inputs, own).items():
                slopes[source] = list(map(tf.add, slopes[source], more, strict=False)) if source in slopes else more
        del made[node]
    return errors


def _slopes_of_inputs(node: Node, inputs: list[tf.Tensor], slopes: list[tf.Tensor]) -> dict[Node, list[tf.Tensor]]:
    pairs = zip(node.inputs, inputs, strict=True)
    if not (sources := {each: x for each, x in pairs if not each.is_constant and each.dtype.kind == "f"}):
        return {}
    if node.op == "linear":  # most of the work, which a tape would do once more
        return {node.inputs[0]: tf.unstack(tf.tensordot(tf.stack(slopes), tf.squeeze(inputs[1], 0), 1))}
    if node.dtype.kind != "f":
        return {}
    with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
        tape.watch(watched := list(sources.values()))
        result = apply(node, inputs)
    found = [tape.gradient(result, watched, each, unconnected_gradients="zero") for each in slopes]
    return {source: [tf.convert_to_tensor(each[index]) for each in found] for index, source in enumerate(sources)}
