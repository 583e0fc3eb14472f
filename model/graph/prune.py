"""Computes only the part of each tensor that the output depends on.

A transformer that returns its class token needs one row, not 197, from most of its last block.
"""

import math

from pathembed.model.graph.build import remake, slice_of
from pathembed.model.graph.evaluate import ELEMENTWISE
from pathembed.model.graph.node import Node, in_order

_Box = tuple[tuple[int, int], ...]  # (start, stop) on each axis
# For each axis on which a node can be cut, the matching axis of each input; None if that input is needed whole.
_Cuts = dict[int, list[int | None]]


def prune_unread(output: Node) -> Node:
    order = in_order(output)
    wanted: dict[Node, _Box] = {output: _whole(output)}
    reads: dict[Node, list[_Box]] = {}
    for node in reversed(order):
        wanted[node], reads[node] = _demand(node, wanted[node])
        for each, box in zip(node.inputs, reads[node], strict=True):
            others = wanted.get(each, box)
            wanted[each] = tuple((min(a, c), max(b, d)) for (a, b), (c, d) in zip(box, others, strict=True))

    new: dict[Node, Node] = {}
    cut: dict[tuple[Node, _Box], Node] = {}

    def part(node: Node, box: _Box) -> Node:
        spans = [(start - base, stop - base) for (start, stop), (base, _) in zip(box, wanted[node], strict=True)]
        return cut.setdefault((node, box), slice_of(new[node], spans))

    for node in order:
        inputs = [part(each, box) for each, box in zip(node.inputs, reads[node], strict=True)]
        shape = tuple(stop - start for start, stop in wanted[node])
        new[node] = inputs[0] if _is_plain_slice(node) else remake(node, inputs, shape)
    return new[output]


def _whole(node: Node) -> _Box:
    return tuple((0, size) for size in node.shape)


def _is_plain_slice(node: Node) -> bool:
    return node.op == "slice" and all(step == 1 for _, _, step in node.attrs["spans"])


def _demand(node: Node, wanted: _Box) -> tuple[_Box, list[_Box]]:
    """What the node computes to supply the wanted box, and what it reads of each input to do so."""
    if _is_plain_slice(node):
        starts = [span[0] for span in node.attrs["spans"]]
        return wanted, [tuple((base + a, base + b) for base, (a, b) in zip(starts, wanted, strict=True))]
    computed, reads = list(_whole(node)), [list(_whole(each)) for each in node.inputs]
    for axis, sources in _cuts(node).items():
        computed[axis] = wanted[axis]
        for read, source in zip(reads, sources, strict=True):
            if source is not None:
                read[source] = wanted[axis]
    return tuple(computed), [tuple(read) for read in reads]


def _cuts(node: Node) -> _Cuts:
    axes = range(node.rank)
    if node.op in ELEMENTWISE or node.op in ("activation", "broadcast"):
        return {axis: [axis if each.shape[axis] > 1 else None for each in node.inputs] for axis in axes}
    match node.op:
        case "transpose":
            return {axis: [node.attrs["order"][axis]] for axis in axes}
        case "softmax" | "normalize":
            return {axis: [axis] for axis in axes if axis != node.attrs["axis"]}
        case "reduce":
            return {axis: [axis] for axis in axes if axis not in node.attrs["axes"]}
        case "linear":
            return {axis: [axis, None, None] for axis in axes[:-1]}
        case "attention":
            return {node.rank - 2: [node.rank - 2, None, None]}
        case "matmul":
            return {node.rank - 2: [node.rank - 2, None], node.rank - 1: [None, node.rank - 1]}
        case "reshape":  # an axis survives if it keeps its size and the number of elements before it
            before = node.inputs[0].shape
            sources = {(math.prod(before[:axis]), size): axis for axis, size in enumerate(before) if size > 1}
            places = {axis: (math.prod(node.shape[:axis]), node.shape[axis]) for axis in axes}
            return {axis: [sources[place]] for axis, place in places.items() if place in sources}
    return {}
