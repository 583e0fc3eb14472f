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
    nodes, layers = in_order(output), multiplies_of(output)

    def shifts(patch: tf.Tensor, direction: tf.Tensor) -> tf.Tensor:
        made = dict(constants)
        for node in nodes:
            if node.op == "input":
                made[node] = patch[None, None]
            elif node not in made:
                made[node] = apply(node, [made[each] for each in node.inputs])
        vector, results = made[output], [made[each] for each in layers]
        slopes = tf.gradients(vector, results, tf.cast(direction, vector.dtype), unconnected_gradients="zero")
        narrow = [_Rounding(precision).apply(layer, map(made.__getitem__, layer.inputs)) for layer in layers]
        sums = [tf.reduce_sum(slope * (a - b)) for slope, a, b in zip(slopes, narrow, results, strict=True)]
        return tf.stack(sums) / tf.norm(tf.cast(vector, tf.float32))

    directions = np.random.default_rng(0).choice(
        np.array([-1, 1], np.float32), (len(patches), _DIRECTIONS, 1, *output.shape)
    )
    with tf.device(CPU):
        constants = {node: constant_of(node) for node in nodes if node.is_constant}
        run = tf.function(shifts, autograph=False).get_concrete_function(patches[0], directions[0, 0])
        # One patch at a time, since a pass holds every layer's result.
        samples = [[run(patch, each) for each in own] for patch, own in zip(patches, directions, strict=True)]
    return dict(zip(layers, np.square(samples, dtype=np.float64).mean(axis=1).T, strict=True))
