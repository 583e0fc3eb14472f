"""Runs the graph in float32 on the CPU, to see the values that reach its layers."""

from collections.abc import Collection, Iterator

import numpy as np
import tensorflow as tf

from pathembed.model.arrays import Patches
from pathembed.model.graph.node import Array, Node, in_order
from pathembed.model.graph.to_tensorflow import apply, constant_of
from pathembed.model.networks.network import CPU

_PATCHES_AT_ONCE = 2


def intermediate_values(output: Node, wanted: Collection[Node], patches: Patches) -> Iterator[tuple[Node, Array]]:
    """Yield each wanted node, in the graph's order, with its values of shape (patches, *node.shape).

    All patches pass one node before the next begins, so only one layer's weights are held at a time.
    """
    nodes = [node for node in in_order(output) if not node.is_constant]
    last_users = {source: node for node in nodes for source in node.inputs}
    batches = np.split(patches[:, None], range(_PATCHES_AT_ONCE, len(patches), _PATCHES_AT_ONCE))
    values: dict[Node, list[tf.Tensor]] = {}
    for node in nodes:
        with tf.device(CPU):
            if node.op == "input":
                values[node] = [tf.constant(batch) for batch in batches]
            else:
                inputs = [
                    [constant_of(source)] * len(batches) if source.is_constant else values[source]
                    for source in node.inputs
                ]
                values[node] = [apply(node, operands) for operands in zip(*inputs, strict=True)]
        if node in wanted:
            yield node, np.concatenate(values[node])
        for source in node.inputs:
            if last_users[source] is node:
                values.pop(source, None)
