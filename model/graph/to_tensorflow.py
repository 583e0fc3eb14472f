"""Writes the graph as TensorFlow operations, for a batch of patches.

The graph is for one patch, so each tensor here has one more axis in front: the batch, or 1 if no patch changes it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla
from tensorflow.compiler.xla import xla_data_pb2

from pathembed.model.errors import NotCompilableError
from pathembed.model.graph.multiplies import Layers, operands_of
from pathembed.model.graph.node import Node, in_order

_LARGEST_FLOAT16 = float(np.finfo(np.float16).max)


def to_tensorflow(output: Node, narrow: Layers = frozenset(), precision: str = "float32") -> Any:
    """A function under XLA from uint8 [N,H,W,3] to float32 [N,D], with its weights on the current device.

    The `narrow` layers multiply in `precision`. A patch that overflows in one of them gets a vector of NaN, since a
    later clamp or softmax could hide the infinity.
    """
    nodes = in_order(output)
    rounded = {each for layer in narrow for each in operands_of(layer)}
    exact = {each for node in nodes if node not in narrow for each in node.inputs}
    weights = {
        node: tf.cast(constant_of(node), precision if node in rounded - exact else node.dtype)
        for node in nodes
        if node.is_constant
    }

    def forward(patches: tf.Tensor) -> tf.Tensor:
        made, arithmetic = dict(weights), Arithmetic(precision)
        for node in nodes:
            if node.op == "input":
                made[node] = patches[:, None]
            elif node not in made:
                made[node] = apply(node, [made[each] for each in node.inputs], arithmetic if node in narrow else None)
        vectors = tf.cast(made[output][:, 0], tf.float32)
        return tf.where(arithmetic.overflowed[:, None], np.nan, vectors)

    return tf.function(forward, jit_compile=True, autograph=False)


def constant_of(node: Node) -> tf.Tensor:
    return tf.constant(node.value[None])


def apply(node: Node, inputs: Sequence[tf.Tensor], arithmetic: Arithmetic | None = None) -> tf.Tensor:
    if node.op in _MULTIPLIES:
        return _MULTIPLIES[node.op](arithmetic or Arithmetic(node.dtype.name), node, *inputs)
    return _PLAIN[node.op](*inputs) if node.op in _PLAIN else _WITH_ATTRIBUTES[node.op](node, *inputs)


class Arithmetic:
    """Multiplies in one type, and sums in float32."""

    def __init__(self, dtype: str) -> None:
        self._dtype = tf.as_dtype(dtype)
        self.overflowed = tf.constant([False])  # for each patch

    def narrowed(self, x: tf.Tensor) -> tf.Tensor:
        return x if x.dtype == self._dtype else tf.cast(self.watched(x), self._dtype)

    def watched(self, x: tf.Tensor) -> tf.Tensor:
        if self._dtype == tf.float16:
            self.overflowed |= tf.reduce_max(tf.abs(x), list(range(1, len(x.shape)))) > _LARGEST_FLOAT16
        return x

    def matmul(self, a: tf.Tensor, b: tf.Tensor, transposed: bool = False) -> tf.Tensor:
        a, b = _for_each_patch([self.narrowed(a), self.narrowed(b)])
        return self.dot(a, b, transposed)

    def dot(self, a: tf.Tensor, b: tf.Tensor, transposed: bool) -> tf.Tensor:
        """Of narrowed operands. b is one matrix, or has the same leading axes as a."""
        if self._dtype.size > 2:
            return tf.matmul(a, b, transpose_b=transposed)
        leading = range(len(b.shape) - 2)
        numbers = xla_data_pb2.DotDimensionNumbers(
            lhs_contracting_dimensions=[len(a.shape) - 1],
            rhs_contracting_dimensions=[len(leading) + transposed],
            lhs_batch_dimensions=leading,
            rhs_batch_dimensions=leading,
        )
        fastest = xla_data_pb2.PrecisionConfig(operand_precision=["DEFAULT", "DEFAULT"])
        return xla.dot_general(a, b, numbers, fastest, np.float32, use_v2=True)


def _for_each_patch(tensors: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    count = max(each.shape[0] for each in tensors)
    return [each if each.shape[0] == count else tf.broadcast_to(each, [count, *each.shape[1:]]) for each in tensors]


def _linear(arithmetic: Arithmetic, node: Node, x: tf.Tensor, weights: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
    rows = tf.reshape(arithmetic.narrowed(x), [-1, x.shape[-1]])
    return tf.reshape(arithmetic.dot(rows, arithmetic.narrowed(weights)[0], True) + bias, [-1, *node.shape])


def _attention(arithmetic: Arithmetic, _: Node, query: tf.Tensor, key: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
    return arithmetic.matmul(tf.nn.softmax(arithmetic.matmul(query, key, transposed=True)), value)


def _convolution(arithmetic: Arithmetic, node: Node, x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """Its result is narrow too: XLA widens the operands of a convolution that is asked for a wider one."""
    if kernel.shape[0] != 1:
        raise NotCompilableError("it has a convolution whose kernel depends on the pixels")
    image = tf.pad(_channels_last(arithmetic.narrowed(x)), [(0, 0), *node.attrs["padding"], (0, 0)])
    kernel = tf.transpose(arithmetic.narrowed(kernel)[0], [*range(2, node.rank), 1, 0])
    strides, dilations, groups = (node.attrs[name] for name in ("strides", "dilations", "groups"))
    if groups == image.shape[-1] > 1 and node.rank == 4 and len(set(strides)) == 1:
        filters = tf.reshape(kernel, [*kernel.shape[:2], groups, -1])
        result = tf.nn.depthwise_conv2d(image, filters, [1, *strides, 1], "VALID", dilations=dilations)
    else:  # group by group, since TensorFlow has no gradient of a grouped convolution on a CPU
        pairs = zip(tf.split(image, groups, -1), tf.split(kernel, groups, -1), strict=True)
        result = tf.concat([tf.nn.convolution(*pair, strides, dilations=dilations) for pair in pairs], -1)
    return arithmetic.watched(tf.cast(_channels_first(result, node), node.dtype))


def _pool(node: Node, x: tf.Tensor) -> tf.Tensor:
    window, is_maximum = node.attrs["window"], node.attrs["kind"] == "maximum"
    widths = [(0, 0), *node.attrs["padding"], (0, 0)]
    image = tf.pad(_channels_last(x), widths, constant_values=-np.inf if is_maximum else 0)
    pooled = (tf.nn.max_pool if is_maximum else tf.nn.avg_pool)(image, window, node.attrs["strides"], "VALID")
    return _channels_first(pooled if is_maximum else pooled * math.prod(window), node)


def _channels_last(x: tf.Tensor) -> tf.Tensor:
    return tf.transpose(tf.reshape(x, [-1, *x.shape[2:]]), [0, *range(2, len(x.shape) - 1), 1])


def _channels_first(x: tf.Tensor, node: Node) -> tf.Tensor:
    return tf.reshape(tf.transpose(x, [0, node.rank - 1, *range(1, node.rank - 1)]), [-1, *node.shape])


def _normalize(node: Node, x: tf.Tensor) -> tf.Tensor:
    axis = node.attrs["axis"] + 1
    centred = x - tf.reduce_mean(x, axis, keepdims=True)
    return centred * tf.math.rsqrt(tf.reduce_mean(centred * centred, axis, keepdims=True) + node.attrs["epsilon"])


def _softmax(node: Node, x: tf.Tensor) -> tf.Tensor:
    return tf.nn.softmax(x, node.attrs["axis"] + 1)


def _pad(node: Node, x: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
    return tf.pad(x, [(0, 0), *node.attrs["widths"]], constant_values=tf.reshape(value, []))


def _after_the_batch(axes: Sequence[int]) -> list[int]:
    return [axis + 1 for axis in axes]


_MULTIPLIES: dict[str, Callable[..., tf.Tensor]] = {
    "attention": _attention,
    "convolution": _convolution,
    "linear": _linear,
    "matmul": lambda arithmetic, node, a, b: arithmetic.matmul(a, b),
}

_PLAIN: dict[str, Callable[..., tf.Tensor]] = {
    "abs": tf.abs,
    "add": tf.add,
    "and": tf.logical_and,
    "ceil": tf.math.ceil,
    "cosine": tf.cos,
    "divide": tf.divide,
    "EQ": tf.equal,
    "erf": tf.math.erf,
    "exponential": tf.exp,
    "floor": tf.floor,
    "GE": tf.greater_equal,
    "GT": tf.greater,
    "is-finite": tf.math.is_finite,
    "LE": tf.less_equal,
    "log": tf.math.log,
    "logistic": tf.sigmoid,
    "LT": tf.less,
    "maximum": tf.maximum,
    "minimum": tf.minimum,
    "multiply": tf.multiply,
    "NE": tf.not_equal,
    "negate": tf.negative,
    "not": tf.logical_not,
    "or": tf.logical_or,
    "power": tf.pow,
    "remainder": tf.truncatemod,
    "round-nearest-even": tf.round,
    "rsqrt": tf.math.rsqrt,
    "select": tf.where,
    "sign": tf.sign,
    "sine": tf.sin,
    "sqrt": tf.sqrt,
    "subtract": tf.subtract,
    "take": lambda x, indices: tf.gather(tf.reshape(x, [x.shape[0], -1]), indices[0], axis=1),
    "tanh": tf.tanh,
    "xor": tf.math.logical_xor,
}

_REDUCTIONS = {
    "add": tf.reduce_sum,
    "and": tf.reduce_all,
    "maximum": tf.reduce_max,
    "minimum": tf.reduce_min,
    "multiply": tf.reduce_prod,
    "or": tf.reduce_any,
}

_ACTIVATIONS: dict[str, Callable[[tf.Tensor], tf.Tensor]] = {
    "gelu": tf.nn.gelu,
    "gelu-tanh": functools.partial(tf.nn.gelu, approximate=True),
    "relu": tf.nn.relu,
    "relu6": tf.nn.relu6,
    "silu": tf.nn.silu,
}

_WITH_ATTRIBUTES: dict[str, Any] = {
    "activation": lambda node, x: _ACTIVATIONS[node.attrs["kind"]](x),
    "broadcast": lambda node, x: tf.broadcast_to(x, [x.shape[0], *node.shape]),
    "concatenate": lambda node, *parts: tf.concat(_for_each_patch(parts), node.attrs["axis"] + 1),
    "convert": lambda node, x: tf.cast(x, node.dtype),
    "normalize": _normalize,
    "pad": _pad,
    "pool": _pool,
    "reduce": lambda node, x: _REDUCTIONS[node.attrs["kind"]](x, _after_the_batch(node.attrs["axes"]), True),
    "reshape": lambda node, x: tf.reshape(x, [x.shape[0], *node.shape]),
    "slice": lambda node, x: x[(slice(None), *(slice(*span) for span in node.attrs["spans"]))],
    "softmax": _softmax,
    "transpose": lambda node, x: tf.transpose(x, [0, *_after_the_batch(node.attrs["order"])]),
}
