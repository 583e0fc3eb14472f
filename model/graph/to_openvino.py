"""Writes the graph as an OpenVINO model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import openvino as ov
import openvino.opset13 as ops

from pathembed.model.graph.multiplies import Layers
from pathembed.model.graph.node import Node, in_order
from pathembed.model.graph.openvino_int8 import Int8Writer
from pathembed.model.graph.openvino_model import Constants, MappedModel, typed
from pathembed.model.graph.quantize import Int8Layer

GELUS = "gelu", "gelu-tanh"
_KEEPING_TYPE = "activation", "reshape", "slice", "transpose"


@dataclass(frozen=True)
class Dialect:
    """Ways of writing one thing, of which OpenVINO runs some faster on some CPUs."""

    # Kinds of activation that are kept out of the multiply before them. Fused, GELU takes a float32 multiply off
    # the fastest kernel, and is itself slow on AVX2.
    activations_apart: tuple[str, ...] = ()
    # With AVX2 alone, only convolutions have an int8 kernel that beats float32.
    int8_as_convolution: bool = False


def to_openvino(
    output: Node, dialect: Dialect, narrow: Layers = frozenset(), quantized: Mapping[Node, Int8Layer] | None = None
) -> MappedModel:
    """Write the graph as a model for one patch.

    The `narrow` layers are written in bfloat16, with the activations and changes of layout that follow them. The
    `quantized` ones are written in int8.
    """
    with Constants() as constants:
        results, parameters = _operations(output, dialect, narrow, quantized or {}, constants)
    return MappedModel(ov.Model(results, parameters), constants.shared)


def _operations(
    output: Node, dialect: Dialect, narrow: Layers, quantized: Mapping[Node, Int8Layer], constants: Constants
) -> tuple[list[Any], list[Any]]:
    def operand(node: Node, is_halved: bool) -> Any:
        if node.is_constant:
            return constants.of(node, is_halved)
        return typed(made[node], ov.Type.bf16 if is_halved else ov.Type(node.dtype))

    made: dict[Node, Any] = {}
    varying: set[Node] = set()
    halved: set[Node] = set()
    int8_writer = Int8Writer(dialect.int8_as_convolution)
    for node in in_order(output):
        if node.is_constant:
            continue
        if node in narrow or (node.op in _KEEPING_TYPE and node.inputs[0] in halved):
            halved.add(node)
        inputs = [operand(source, node in halved) for source in node.inputs[: 1 if node in quantized else None]]
        if node in quantized:
            made[node] = int8_writer.write(node, quantized[node], *inputs)
        elif node.op == "activation" and node.attrs["kind"] in dialect.activations_apart and node not in halved:
            made[node] = _APART[node.attrs["kind"]](*inputs)
        else:
            made[node] = _PLAIN[node.op](*inputs) if node.op in _PLAIN else _WITH_ATTRIBUTES[node.op](node, *inputs)
        if node.op == "input" or not varying.isdisjoint(node.inputs):
            varying.add(node)
        elif node.op in ("pool", "convolution"):
            made[node] = _folded(made[node])
    return [ops.convert(made[output], np.float32)], [made[node] for node in made if node.op == "input"]


def _folded(result: Any) -> Any:
    """OpenVINO does not fold these. Its streams then share the result, and each changes it in place."""
    compiled = ov.Core().compile_model(
        ov.Model([ops.convert(result, np.float32)], []), "CPU", {"INFERENCE_PRECISION_HINT": "f32"}
    )
    return ops.constant(compiled({})[0])


def _integers(values: Any) -> Any:
    return ops.constant(np.array(values, np.int64))


def _padding(node: Node) -> tuple[list[int], list[int]]:
    return [low for low, _ in node.attrs["padding"]], [high for _, high in node.attrs["padding"]]


def _convolution(node: Node, x: Any, kernel: Any) -> Any:
    geometry = list(node.attrs["strides"]), *_padding(node), list(node.attrs["dilations"])
    if (groups := node.attrs["groups"]) == 1:
        return ops.convolution(x, kernel, *geometry)
    filters, *rest = node.inputs[1].shape
    return ops.group_convolution(
        x, ops.reshape(kernel, _integers([groups, filters // groups, *rest]), False), *geometry
    )


def _pool(node: Node, x: Any) -> Any:
    strides, window = list(node.attrs["strides"]), list(node.attrs["window"])
    if node.attrs["kind"] == "maximum":
        return ops.max_pool(x, strides, [1] * len(window), *_padding(node), window).output(0)
    return ops.multiply(ops.avg_pool(x, strides, *_padding(node), window, False), np.float32(math.prod(window)))


def _linear(node: Node, x: Any, weights: Any, _: Any) -> Any:
    product, bias = ops.matmul(x, weights, False, True), node.inputs[2].value
    row = ops.constant(bias.reshape([1] * (node.rank - 1) + [-1]).copy())
    return ops.add(product, typed(row, x.get_element_type())) if bias.any() else product


def _gelu_by_exponential(x: Any) -> Any:
    """x (1 + tanh u) / 2 is x / (1 + exp -2u)."""
    gain = -2 * math.sqrt(2 / math.pi)
    slope = ops.add(ops.multiply(ops.multiply(x, x), np.float32(0.044715 * gain)), np.float32(gain))
    return ops.divide(x, ops.add(ops.exp(ops.multiply(x, slope)), np.float32(1)))


def _gelu_by_erf(x: Any) -> Any:
    """In a form that OpenVINO does not recognise, or it would fuse it again."""
    half = ops.multiply(x, np.float32(0.5))
    return ops.add(half, ops.multiply(half, ops.erf(ops.multiply(x, np.float32(math.sqrt(0.5))))))


def _attention(node: Node, query: Any, key: Any, value: Any) -> Any:
    return ops.matmul(ops.softmax(ops.matmul(query, key, False, True), node.rank - 1), value, False, False)


_APART = {"gelu": _gelu_by_erf, "gelu-tanh": _gelu_by_exponential}

_PLAIN: dict[str, Callable[..., Any]] = {
    "abs": ops.absolute,
    "add": ops.add,
    "and": ops.logical_and,
    "ceil": ops.ceiling,
    "cosine": ops.cos,
    "divide": ops.divide,
    "EQ": ops.equal,
    "erf": ops.erf,
    "exponential": ops.exp,
    "floor": ops.floor,
    "GE": ops.greater_equal,
    "GT": ops.greater,
    "is-finite": ops.is_finite,
    "LE": ops.less_equal,
    "log": ops.log,
    "logistic": ops.sigmoid,
    "LT": ops.less,
    "matmul": lambda a, b: ops.matmul(a, b, False, False),
    "maximum": ops.maximum,
    "minimum": ops.minimum,
    "multiply": ops.multiply,
    "NE": ops.not_equal,
    "negate": ops.negative,
    "not": ops.logical_not,
    "or": ops.logical_or,
    "power": ops.power,
    "remainder": ops.mod,
    "round-nearest-even": lambda x: ops.round(x, "half_to_even"),
    "rsqrt": lambda x: ops.power(x, ops.constant(-0.5, x.get_element_type())),
    "select": ops.select,
    "sign": ops.sign,
    "sine": ops.sin,
    "sqrt": ops.sqrt,
    "subtract": ops.subtract,
    "take": lambda x, indices: ops.gather(ops.reshape(x, _integers([-1]), False), indices, _integers(0)),
    "tanh": ops.tanh,
    "xor": ops.logical_xor,
}

_REDUCTIONS = {
    "add": ops.reduce_sum,
    "and": ops.reduce_logical_and,
    "maximum": ops.reduce_max,
    "minimum": ops.reduce_min,
    "multiply": ops.reduce_prod,
    "or": ops.reduce_logical_or,
}

_ACTIVATIONS: dict[str, Callable[[Any], Any]] = {
    "gelu": lambda x: ops.gelu(x, "ERF"),
    "gelu-tanh": lambda x: ops.gelu(x, "TANH"),
    "relu": ops.relu,
    "relu6": lambda x: ops.clamp(x, 0, 6),
    "silu": lambda x: ops.swish(x, ops.constant(1.0, x.get_element_type())),
}

_WITH_ATTRIBUTES: dict[str, Callable[..., Any]] = {
    "activation": lambda node, x: _ACTIVATIONS[node.attrs["kind"]](x),
    "attention": _attention,
    "broadcast": lambda node, x: ops.broadcast(x, _integers(node.shape)),
    "concatenate": lambda node, *parts: ops.concat(list(parts), node.attrs["axis"]),
    "convert": lambda node, x: ops.convert(x, ov.Type(node.dtype)),
    "convolution": _convolution,
    "input": lambda node: ops.parameter(list(node.shape), node.dtype),
    "linear": _linear,
    "normalize": lambda node, x: ops.mvn(
        x, _integers([node.attrs["axis"]]), True, node.attrs["epsilon"], "inside_sqrt"
    ),
    "pad": lambda node, x, value: ops.pad(
        x, *map(_integers, zip(*node.attrs["widths"], strict=True)), "constant", value
    ),
    "pool": _pool,
    "reduce": lambda node, x: _REDUCTIONS[node.attrs["kind"]](x, _integers(node.attrs["axes"]), True),
    "reshape": lambda node, x: ops.reshape(x, _integers(node.shape), False),
    "slice": lambda node, x: ops.slice(x, *map(_integers, zip(*node.attrs["spans"], strict=True))),
    "softmax": lambda node, x: ops.softmax(x, node.attrs["axis"]),
    "transpose": lambda node, x: ops.transpose(x, _integers(node.attrs["order"])),
}
