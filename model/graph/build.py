"""Makes nodes in their simplest form: constants folded, layout changes merged, broadcasts left implicit."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from pathembed.model.graph.evaluate import ELEMENTWISE, can_evaluate, evaluate
from pathembed.model.graph.node import Array, Node, Shape, in_order

# An operand of this value leaves the other one as it is.
_NEUTRAL = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "maximum": -np.inf, "minimum": np.inf}
_COMMUTATIVE = {"add", "multiply", "maximum", "minimum"}


def constant(value: ArrayLike, dtype: DTypeLike | None = None) -> Node:
    array = np.asarray(value, dtype)
    return Node("constant", (), array.shape, array.dtype, {"value": array})


def make(op: str, inputs: Sequence[Node], shape: Iterable[int], dtype: DTypeLike | None = None, **attrs: Any) -> Node:
    node = Node(op, tuple(inputs), tuple(shape), inputs[0].dtype if dtype is None else np.dtype(dtype), attrs)
    if can_evaluate(node) and all(each.is_constant for each in inputs):
        return constant(evaluate(node, [each.value for each in inputs]))
    return node


def reshape(x: Node, shape: Iterable[int]) -> Node:
    shape = tuple(shape)
    if x.op == "reshape" and x.shape != shape:
        x = x.inputs[0]
    if x.shape == shape:
        return x
    if x.op == "broadcast" and _squeezed(x.shape) == _squeezed(shape):
        stored = iter([size for size, full in zip(x.inputs[0].shape, x.shape, strict=True) if full != 1])
        return broadcast(reshape(x.inputs[0], [1 if size == 1 else next(stored) for size in shape]), shape)
    return make("reshape", [x], shape)


def broadcast(x: Node, shape: Iterable[int]) -> Node:
    shape = tuple(shape)
    x = _unbroadcast(x)
    return x if x.shape == shape else make("broadcast", [x], shape)


def transpose(x: Node, order: Iterable[int]) -> Node:
    order = tuple(order)
    if x.op == "transpose":
        x, order = x.inputs[0], tuple(x.attrs["order"][axis] for axis in order)
    shape = [x.shape[axis] for axis in order]
    moved = [axis for axis in order if x.shape[axis] != 1]
    return reshape(x, shape) if moved == sorted(moved) else make("transpose", [x], shape, order=order)


def swap_last_axes(x: Node) -> Node:
    return transpose(x, [*range(x.rank - 2), x.rank - 1, x.rank - 2])


def slice_of(x: Node, spans: Iterable[Sequence[int]]) -> Node:
    """`spans` has (start, stop) or (start, stop, step) for each axis."""
    ranges = [range(*span) for span in spans]
    shape = tuple(map(len, ranges))
    if shape == x.shape:
        return x
    return make("slice", [x], shape, spans=tuple((each.start, each.stop, each.step) for each in ranges))


def elementwise(op: str, *inputs: Node | float, dtype: DTypeLike | None = None) -> Node:
    """A plain number stands for a constant of the other operands' type."""
    like = next(each for each in reversed(inputs) if isinstance(each, Node))
    nodes = [each if isinstance(each, Node) else constant(each, like.dtype) for each in inputs]
    shape = np.broadcast_shapes(*(each.shape for each in nodes))
    nodes = [_unbroadcast(reshape(each, (1,) * (len(shape) - each.rank) + each.shape)) for each in nodes]
    dtype = np.dtype(like.dtype if dtype is None else dtype)
    if op in _COMMUTATIVE and nodes[0].is_constant:
        nodes.reverse()
    is_neutral = op in _NEUTRAL and nodes[1].is_constant and (nodes[1].value == _NEUTRAL[op]).all()
    if is_neutral or (op == "convert" and nodes[0].dtype == dtype):
        result = nodes[0]
    elif op == "select" and nodes[0].is_constant and nodes[0].size == 1:
        result = nodes[1] if nodes[0].value.item() else nodes[2]
    else:
        result = make(op, nodes, np.broadcast_shapes(*(each.shape for each in nodes)), dtype)
    return broadcast(result, shape)


def reduce(kind: str, x: Node, axes: Iterable[int]) -> Node:
    axes = tuple(sorted(axis for axis in axes if x.shape[axis] != 1))
    shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    return make("reduce", [x], shape, kind=kind, axes=axes) if axes else x


def linear(x: Node, weights: Array, bias: Array) -> Node:
    return make("linear", [x, constant(weights, x.dtype), constant(bias, x.dtype)], (*x.shape[:-1], len(weights)))


def remake(node: Node, inputs: Sequence[Node], shape: Shape | None = None) -> Node:
    """The same operation on other inputs."""
    shape = node.shape if shape is None else shape
    if tuple(inputs) == node.inputs and shape == node.shape:
        return node
    if node.op == "reshape":
        return reshape(inputs[0], shape)
    if node.op == "broadcast":
        return broadcast(inputs[0], shape)
    if node.op == "transpose":
        return transpose(inputs[0], node.attrs["order"])
    if node.op in ELEMENTWISE:
        return broadcast(elementwise(node.op, *inputs, dtype=node.dtype), shape)
    return make(node.op, inputs, shape, node.dtype, **node.attrs)


def rewrite(output: Node, rule: Callable[[Node, Callable[[Node], Node]], Node | None]) -> Node:
    """Builds the graph anew from its input on, computing equal nodes once.

    The rule gets each old node, and a function from earlier old nodes to their new forms. It gives the
    node's new form, or None to keep the operation.
    """
    new: dict[Node, Node] = {}
    known: dict[object, Node] = {}
    for node in in_order(output):
        made = rule(node, new.__getitem__) or remake(node, [new[each] for each in node.inputs])
        if made.inputs:
            made = known.setdefault((made.op, made.inputs, made.shape, made.dtype, *made.attrs.items()), made)
        new[node] = made
    return new[output]


def compact(value: Array) -> Array:
    """The smallest array that broadcasts to the value."""
    for axis in range(value.ndim):
        first = value[(slice(None),) * axis + (slice(0, 1),)]
        if value.strides[axis] == 0 or (value == first).all():
            value = first
    return value


def _unbroadcast(x: Node) -> Node:
    if x.is_constant:
        return constant(compact(x.value))
    return x.inputs[0] if x.op == "broadcast" else x


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)
