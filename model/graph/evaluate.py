"""The meaning of the graph's operations, in NumPy: for folding constants and for recognising functions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pathembed.model.graph.node import Array, Node


def _divide(a: Array, b: Array) -> Any:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b  # HLO rounds integers toward zero


erf = np.vectorize(math.erf, otypes=[np.float64])

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "ceil": np.ceil,
    "convert": lambda x: x,
    "cosine": np.cos,
    "divide": _divide,
    "EQ": np.equal,
    "erf": erf,
    "exponential": np.exp,
    "floor": np.floor,
    "GE": np.greater_equal,
    "GT": np.greater,
    "is-finite": np.isfinite,
    "LE": np.less_equal,
    "log": np.log,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "LT": np.less,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "multiply": np.multiply,
    "NE": np.not_equal,
    "negate": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "power": np.power,
    "remainder": np.fmod,
    "round-nearest-even": np.rint,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select": np.where,
    "sign": np.sign,
    "sine": np.sin,
    "sqrt": np.sqrt,
    "subtract": np.subtract,
    "tanh": np.tanh,
    "xor": np.bitwise_xor,
}

REDUCTIONS: dict[str, Callable[..., Any]] = {
    "add": np.sum,
    "and": np.all,
    "maximum": np.max,
    "minimum": np.min,
    "multiply": np.prod,
    "or": np.any,
}

_STRUCTURAL: dict[str, Any] = {
    "broadcast": lambda node, x: np.broadcast_to(x, node.shape),
    "concatenate": lambda node, *parts: np.concatenate(parts, node.attrs["axis"]),
    "linear": lambda node, x, weights, bias: x @ weights.T + bias,
    "matmul": lambda node, a, b: a @ b,
    "pad": lambda node, x, value: np.pad(x, node.attrs["widths"], constant_values=value),
    "reduce": lambda node, x: REDUCTIONS[node.attrs["kind"]](x, axis=node.attrs["axes"], keepdims=True),
    "reshape": lambda node, x: x.reshape(node.shape),
    "slice": lambda node, x: x[tuple(slice(*span) for span in node.attrs["spans"])],
    "take": lambda node, x, indices: x.reshape(-1)[indices],
    "transpose": lambda node, x: x.transpose(node.attrs["order"]),
}


def can_evaluate(node: Node) -> bool:
    return node.op in ELEMENTWISE or node.op in _STRUCTURAL


def evaluate(node: Node, inputs: Sequence[Array], floats: type[np.floating[Any]] | None = None) -> Array:
    """The node's value. `floats` replaces its floating-point type, to compute more exactly than it would."""
    with np.errstate(all="ignore"):
        value = ELEMENTWISE[node.op](*inputs) if node.op in ELEMENTWISE else _STRUCTURAL[node.op](node, *inputs)
        return np.asarray(value, floats if floats and node.dtype.kind == "f" else node.dtype)
