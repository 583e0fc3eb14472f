"""Rewrites that leave fewer and larger operations, each true of any graph that has its pattern."""

from collections.abc import Callable

import numpy as np

from pathembed.model.graph import build
from pathembed.model.graph.build import constant, elementwise, make, remake, reshape, rewrite, swap_last_axes, transpose
from pathembed.model.graph.evaluate import ELEMENTWISE
from pathembed.model.graph.node import Array, Node, users_of

_New = Callable[[Node], Node]


def sink_layout_changes(output: Node) -> Node:
    """Moves reshapes and transposes past elementwise work, which then sits next to the product that feeds it."""

    def rule(node: Node, new: _New) -> Node | None:
        if node.op not in ELEMENTWISE and node.op != "activation":
            return None
        return _sunk(node, [new(each) for each in node.inputs])

    return rewrite(output, rule)


def _sunk(node: Node, inputs: list[Node]) -> Node | None:
    varying = [each for each in inputs if not each.is_constant]
    if not varying or varying[0].op not in ("reshape", "transpose"):
        return None
    change, before = varying[0], varying[0].inputs[0]
    for each in varying:
        if (each.op, each.attrs, each.shape) != (change.op, change.attrs, node.shape):
            return None
        if each.inputs[0].shape != before.shape:
            return None
    moved = []
    for each in inputs:
        if not each.is_constant:
            moved.append(each.inputs[0])
        elif change.op == "transpose":
            moved.append(transpose(each, np.argsort(change.attrs["order"]).tolist()))
        else:
            value = build.compact(np.broadcast_to(each.value, node.shape).reshape(before.shape))
            if value.size > max(each.size, *before.shape, 1):
                return None
            moved.append(constant(value))
    inner = Node(node.op, (), before.shape, node.dtype, node.attrs)
    result = _sunk(inner, moved) or remake(inner, moved)
    return reshape(result, node.shape) if change.op == "reshape" else transpose(result, change.attrs["order"])


def fuse_attention(output: Node) -> Node:
    """softmax(a x b * scale) x c becomes one operation, with the scale moved onto the query."""

    def rule(node: Node, new: _New) -> Node | None:
        if node.op != "matmul":
            return None
        left, right = map(new, node.inputs)
        if direct := _attention(left, right):
            return direct
        mirrored = _attention(swap_last_axes(right), swap_last_axes(left))
        return swap_last_axes(mirrored) if mirrored else None

    return rewrite(output, rule)


def _attention(weights: Node, value: Node) -> Node | None:
    if weights.op != "softmax" or weights.attrs["axis"] != weights.rank - 1:
        return None
    scores, scalings = weights.inputs[0], []
    while scores.op in ("multiply", "divide") and scores.inputs[1].is_constant and scores.inputs[1].size == 1:
        scalings.append(scores)
        scores = scores.inputs[0]
    if scores.op != "matmul":
        return None
    query, key = scores.inputs[0], swap_last_axes(scores.inputs[1])
    for scaling in scalings:
        query = elementwise(scaling.op, query, scaling.inputs[1])
    return make("attention", [query, key, value], [*query.shape[:-1], value.shape[-1]])


def fold_into_linear(output: Node) -> Node:
    """Constant gains and offsets after a linear layer become part of its weights and bias."""
    users = users_of(output)

    def rule(node: Node, new: _New) -> Node | None:
        if node.op not in ("add", "subtract", "multiply", "divide") or len(users[node.inputs[0]]) > 1:
            return None
        layer, operand = map(new, node.inputs)
        if (values := _per_feature(operand, layer)) is None:
            return None
        if layer.op == "add" and node.op == "add" and not layer.inputs[1].is_constant:
            return _bias_before_residual(node.inputs[0], values, users, new)
        return _adjusted(layer, node.op, values) if layer.op == "linear" else None

    return rewrite(output, rule)


def _per_feature(operand: Node, x: Node) -> Array | None:
    if operand.is_constant and x.rank and operand.size == operand.shape[-1] and operand.size in (1, x.shape[-1]):
        return operand.value.reshape(-1)
    return None


def _adjusted(layer: Node, op: str, values: Array) -> Node:
    x, weights, bias = layer.inputs
    apply = ELEMENTWISE[op]
    scaled = apply(weights.value, values[:, None]) if op in ("multiply", "divide") else weights.value
    return build.linear(x, scaled, apply(bias.value, values))


def _bias_before_residual(total: Node, values: Array, users: dict[Node, list[Node]], new: _New) -> Node | None:
    """(skip + linear) + bias is skip + (linear + bias)."""
    if total.op != "add":
        return None
    for layer, skip in (total.inputs, total.inputs[::-1]):
        if new(layer).op == "linear" and len(users[layer]) == 1 and layer is not skip and layer.shape == total.shape:
            return elementwise("add", new(skip), _adjusted(new(layer), "add", values))
    return None
