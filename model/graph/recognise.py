"""Finds layer normalisation, softmax and activations by what they compute, however they are written.

Exporters spell each of these in many ways. So instead of matching patterns, this takes all that is
computed from one tensor alone, runs it in float64 on probes that span many magnitudes, and compares the
results with the function.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from pathembed.model.graph.build import constant, elementwise, make, reshape, rewrite
from pathembed.model.graph.evaluate import ELEMENTWISE, erf, evaluate
from pathembed.model.graph.node import Array, Node, in_order, users_of

_Replacement = tuple[Node, Callable[[Node], Node]]  # a node, and how to make it from the tensor it depends on

_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "gelu": lambda x: x / 2 * (1 + erf(x / np.sqrt(2))),
    "gelu-tanh": lambda x: x / 2 * (1 + np.tanh(np.sqrt(2 / np.pi) * (x + 0.044715 * x**3))),
    "relu": lambda x: np.maximum(x, 0),
    "relu6": lambda x: np.clip(x, 0, 6),
    "silu": lambda x: x / 2 * (1 + np.tanh(x / 2)),
}
_GRID = np.concatenate([np.linspace(-10, 10, 801), np.geomspace(1e-6, 1e6, 100), -np.geomspace(1e-6, 1e6, 100)])
_ON_GRID = {kind: function(_GRID) for kind, function in _ACTIVATIONS.items()}
_TOLERANCE = 2e-6  # float32 constants and polynomials for erf are this exact; the two GELUs differ by 5e-4
_PROBE_ROWS = 64


def recognise_functions(output: Node) -> Node:
    order, users = in_order(output), users_of(output)
    position = {node: index for index, node in enumerate(order)}
    found: dict[Node, tuple[Node, Callable[[Node], Node]]] = {}

    def computed_from(x: Node, allowed: Callable[[Node], bool]) -> list[Node]:
        reached, frontier = {x}, [x]
        while frontier:
            for user in users[frontier.pop()]:
                if user not in reached and allowed(user) and all(i.is_constant or i in reached for i in user.inputs):
                    reached.add(user)
                    frontier.append(user)
        return sorted(reached - {x}, key=position.__getitem__)

    for x in order:
        if x.is_constant or x.dtype != np.float32:
            continue
        matches = list(_activations(x, computed_from(x, _is_pointwise)))
        for axes in {user.attrs["axes"] for user in users[x] if user.op == "reduce"}:
            if len(axes) == 1:
                matches += _row_functions(x, axes[0], computed_from(x, _is_rowwise))
        for node, replace in matches:
            found.setdefault(node, (x, replace))  # the earliest x covers the most
    return rewrite(output, lambda node, new: found[node][1](new(found[node][0])) if node in found else None)


def _is_pointwise(node: Node) -> bool:
    return node.op in ELEMENTWISE and all(each.size == 1 for each in node.inputs if each.is_constant)


def _is_rowwise(node: Node) -> bool:
    return node.op in ELEMENTWISE or node.op in ("reduce", "reshape", "broadcast")


def _run(nodes: list[Node], x: Node, probe: Array) -> Mapping[Node, Array]:
    values = {x: probe}
    for node in nodes:
        values[node] = evaluate(
            node, [each.value if each.is_constant else values[each] for each in node.inputs], np.float64
        )
    return values


def _close(values: Array, expected: Array) -> bool:
    return bool(np.allclose(values, expected, rtol=_TOLERANCE, atol=_TOLERANCE))


def _activations(x: Node, nodes: list[Node]) -> Iterator[_Replacement]:
    values = _run(nodes, x, _GRID)
    for node in nodes:
        for kind, expected in _ON_GRID.items():
            if node.dtype == x.dtype and _close(values[node].ravel(), expected):
                yield node, _operation("activation", node, kind=kind)


def _row_functions(x: Node, axis: int, nodes: list[Node]) -> Iterator[_Replacement]:
    def rows(arrays: list[Array]) -> Array:
        return np.concatenate(
            [np.moveaxis(each.reshape(x.shape), axis, -1).reshape(-1, x.shape[axis]) for each in arrays]
        )

    random = np.random.default_rng(0)
    per_row = [1 if index == axis else size for index, size in enumerate(x.shape)]
    probes = [
        (random.standard_normal(x.shape) + random.standard_normal(per_row)) * 10 ** random.uniform(-7, 2, per_row)
        for _ in range(-(-_PROBE_ROWS * x.shape[axis] // x.size))
    ]
    runs = [_run(nodes, x, probe) for probe in probes]
    given = rows(probes)
    centred, variance = given - given.mean(axis=1, keepdims=True), given.var(axis=1, keepdims=True)
    powers = np.exp(given - given.max(axis=1, keepdims=True))
    softmax = powers / powers.sum(axis=1, keepdims=True)
    addends = [each for node in nodes if node.op == "add" and node.size < x.size for each in node.inputs]
    epsilons = {float(each.value.item()) for each in addends if each.is_constant and each.size == 1}
    normalised = {epsilon: centred / np.sqrt(variance + epsilon) for epsilon in epsilons if epsilon > 0}

    for node in nodes:
        if node.size != x.size or node.dtype != x.dtype or node.op not in ELEMENTWISE:
            continue
        result = rows([run[node] for run in runs])
        if _close(result[:1], softmax[:1]) and _close(result, softmax):
            yield node, _operation("softmax", node, axis=axis)
        for epsilon, unit in normalised.items():
            if line := _fit_line(unit, result):
                yield node, _layer_norm(node, axis, epsilon, *line)


def _fit_line(x: Array, y: Array) -> tuple[Array, Array] | None:
    """The gain and offset of each column, if y = gain * x + offset holds in all of them."""
    with np.errstate(all="ignore"):
        spread = x - x.mean(axis=0)
        gain = (spread * y).sum(axis=0) / (spread * spread).sum(axis=0)
        offset = (y - gain * x).mean(axis=0)
        if not np.abs(gain * x + offset - y).max() <= _TOLERANCE * np.abs(y).max():
            return None
    return gain, np.where(np.abs(offset) < 1e-12, 0, offset)


def _operation(op: str, node: Node, **attrs: object) -> Callable[[Node], Node]:
    return lambda x: reshape(make(op, [x], x.shape, None, **attrs), node.shape)


def _layer_norm(node: Node, axis: int, epsilon: float, gain: Array, offset: Array) -> Callable[[Node], Node]:
    def replace(x: Node) -> Node:
        shape = [size if index == axis else 1 for index, size in enumerate(x.shape)]
        unit = make("normalize", [x], x.shape, axis=axis, epsilon=epsilon)
        scaled = elementwise("multiply", unit, constant(gain.reshape(shape), x.dtype))
        return reshape(elementwise("add", scaled, constant(offset.reshape(shape), x.dtype)), node.shape)

    return replace
