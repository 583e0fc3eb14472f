"""Subtracts the usual key from attention's keys, which changes no result and makes rounding harmless.

Adding one vector to all keys adds a constant to each query's scores, and softmax ignores that. Trained ViTs have such
vectors that are far larger than what tells the keys apart. In half precision the differences are then rounded away:
for DINOv2-small in bfloat16 this is two thirds of all the error. The shift goes into the key layer's bias, so it costs
no time.
"""

from collections.abc import Callable, Mapping

import numpy as np

from pathembed.model.arrays import Patches
from pathembed.model.graph import build
from pathembed.model.graph.evaluate import evaluate
from pathembed.model.graph.intermediate_values import intermediate_values
from pathembed.model.graph.node import Array, Node, in_order, users_of

_CHANGES_OF_LAYOUT = "reshape", "slice", "transpose"


def centre_keys(output: Node, patches: Patches) -> Node:
    """Return an equivalent graph whose keys have a mean of zero on these patches."""
    users = users_of(output)
    key_channels = {node: _key_channels(node, users) for node in in_order(output) if node.op == "linear"}
    key_layers = {layer for layer, is_key in key_channels.items() if is_key.any()}
    if not key_layers:
        return output
    biases = {}
    for layer, values in intermediate_values(output, key_layers, patches):
        mean = values.reshape(-1, layer.shape[-1]).mean(axis=0)
        biases[layer] = layer.inputs[2].value - np.where(key_channels[layer], mean, 0)

    def with_new_bias(node: Node, new_form: Callable[[Node], Node]) -> Node | None:
        if node not in biases:
            return None
        source, weights, _ = node.inputs
        return build.linear(new_form(source), weights.value, biases[node])

    return build.rewrite(output, with_new_bias)


def _key_channels(layer: Node, users: Mapping[Node, list[Node]]) -> Array:
    """Return a mask of the layer's output channels that serve as keys and as nothing else.

    Each value's channel number is followed through the changes of layout, since one layer may also give the queries
    and the values.
    """
    is_key, has_other_use = np.zeros((2, layer.shape[-1]), bool)
    pending: list[tuple[Node, Array]] = [(layer, np.broadcast_to(np.arange(layer.shape[-1]), layer.shape))]
    while pending:
        node, channels = pending.pop()
        for user in users[node]:
            if user.op in _CHANGES_OF_LAYOUT:
                pending.append((user, evaluate(user, [channels]).astype(int)))
            elif _is_only_the_key(node, user) and (channels == channels[..., :1, :]).all():
                is_key[channels] = True
            else:
                has_other_use[channels] = True
    return is_key & ~has_other_use


def _is_only_the_key(node: Node, user: Node) -> bool:
    return user.op == "attention" and [source is node for source in user.inputs] == [False, True, False]
