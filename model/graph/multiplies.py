"""The layers that multiply matrices. They are nearly all of the work, and only they run in a narrow type."""

import math
from collections.abc import Iterable

from pathembed.model.graph.node import Node, in_order

Layers = frozenset[Node]


def multiplies_of(output: Node) -> list[Node]:
    kinds = "attention", "convolution", "linear", "matmul"
    return [node for node in in_order(output) if node.op in kinds and node.dtype == "float32"]


def operands_of(layer: Node) -> tuple[Node, ...]:
    """The inputs that it multiplies, which a bias is not."""
    return layer.inputs[:2] if layer.op == "linear" else layer.inputs


def multiply_adds(layers: Iterable[Node]) -> int:
    return sum(map(_multiply_adds, layers))


def _multiply_adds(layer: Node) -> int:
    if layer.op == "attention":
        query, key, value = layer.inputs
        return math.prod(query.shape[:-1]) * key.shape[-2] * (query.shape[-1] + value.shape[-1])
    if layer.op == "convolution":
        return layer.size * math.prod(layer.inputs[1].shape[1:])
    return layer.size * layer.inputs[0].shape[-1]
