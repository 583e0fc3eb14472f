"""Each HLO opcode in the graph's terms. Their meanings are in OpenXLA's "Operation semantics"."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from tensorflow.compiler.xla import xla_data_pb2

from pathembed.model.errors import NotCompilableError
from pathembed.model.graph import build
from pathembed.model.graph.build import constant, elementwise, make, reshape, transpose
from pathembed.model.graph.evaluate import ELEMENTWISE
from pathembed.model.graph.node import Array, Node, Shape

UINT8 = np.dtype(np.uint8)
_TYPES = {  # element type: its NumPy type, and its field in a literal
    "PRED": (np.bool_, "preds"),
    "U8": (np.uint8, "u8s"),
    "S32": (np.int32, "s32s"),
    "U32": (np.uint32, "u32s"),
    "S64": (np.int64, "s64s"),
    "F32": (np.float32, "f32s"),
    "F64": (np.float64, "f64s"),
}


def translate(instruction: Any, operands: list[Node]) -> Node | tuple[Node, ...]:
    if instruction.opcode in ELEMENTWISE:
        return elementwise(instruction.opcode, *operands, dtype=_dtype(instruction))
    if instruction.opcode not in _OPERATIONS:
        name = f"{instruction.opcode} {instruction.custom_call_target}".strip()
        raise NotCompilableError(f"it has the HLO operation {name}, which is not handled")
    return _OPERATIONS[instruction.opcode](instruction, *operands)


def reduction(instruction: Any, kind: str, x: Node, start: Node) -> Node:
    is_window = instruction.opcode == "reduce-window"
    reduced = _pool(instruction, kind, x) if is_window else build.reduce(kind, x, instruction.dimensions)
    return reshape(elementwise(kind, reduced, start), _shape(instruction))


def _shape(instruction: Any) -> Shape:
    return tuple(instruction.shape.dimensions)


def _element_type(instruction: Any) -> tuple[type, str]:
    name = xla_data_pb2.PrimitiveType.Name(instruction.shape.element_type)
    if name not in _TYPES:
        raise NotCompilableError(f"it computes in {name}, which is not handled")
    return _TYPES[name]


def _dtype(instruction: Any) -> np.dtype[Any]:
    return np.dtype(_element_type(instruction)[0])


def _known(instruction: Any, node: Node) -> Array:
    if not node.is_constant:
        raise NotCompilableError(f"it has a {instruction.opcode} at positions that depend on the pixels")
    return node.value


def _constant(instruction: Any) -> Node:
    dtype, field = _element_type(instruction)
    stored = getattr(instruction.literal, field)
    flat: Array = np.frombuffer(stored, dtype) if isinstance(stored, bytes) else np.array(stored, dtype)
    major_first = list(instruction.literal.shape.layout.minor_to_major)[::-1]
    value = flat.reshape([_shape(instruction)[axis] for axis in major_first])
    return constant(value.transpose(np.argsort(major_first)))


def _spread(x: Node, axes: Sequence[int], shape: Shape) -> Node:
    """Puts x's axes at the given places of a larger shape, and repeats it along the others."""
    sizes = dict(zip(axes, x.shape, strict=True))
    ordered = transpose(x, np.argsort(axes).tolist())
    return build.broadcast(reshape(ordered, [sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(instruction: Any) -> Node:
    shape, axes = _shape(instruction), instruction.dimensions
    return _spread(constant(np.arange(shape[axes[0]]), _dtype(instruction)), axes, shape)


def _dot(instruction: Any, a: Node, b: Node) -> Node:
    numbers = instruction.dot_dimension_numbers
    a_batch, a_inner = list(numbers.lhs_batch_dimensions), list(numbers.lhs_contracting_dimensions)
    b_batch, b_inner = list(numbers.rhs_batch_dimensions), list(numbers.rhs_contracting_dimensions)
    a_free = [axis for axis in range(a.rank) if axis not in a_batch + a_inner]
    b_free = [axis for axis in range(b.rank) if axis not in b_batch + b_inner]
    batch, rows = [a.shape[axis] for axis in a_batch], [a.shape[axis] for axis in a_free]
    inner, columns = math.prod(a.shape[axis] for axis in a_inner), math.prod(b.shape[axis] for axis in b_free)
    a = transpose(elementwise("convert", a, dtype=_dtype(instruction)), a_batch + a_free + a_inner)
    b = transpose(elementwise("convert", b, dtype=_dtype(instruction)), b_batch + b_inner + b_free)
    a, b = reshape(a, [*(batch or [1]), math.prod(rows), inner]), reshape(b, [*(batch or [1]), inner, columns])
    if b.is_constant and math.prod(batch) == 1:
        product = build.linear(a, b.value.reshape(inner, columns).T, np.zeros(columns))
    else:
        product = make("matmul", [a, b], [*a.shape[:-1], columns])
    return reshape(product, _shape(instruction))


def _convolution(instruction: Any, x: Node, kernel: Node) -> Node:
    numbers, window = instruction.convolution_dimension_numbers, instruction.window.dimensions
    if instruction.batch_group_count > 1 or any(each.base_dilation > 1 or each.window_reversal for each in window):
        raise NotCompilableError("it has a transposed convolution, which is not handled")
    x = transpose(
        x, [numbers.input_batch_dimension, numbers.input_feature_dimension, *numbers.input_spatial_dimensions]
    )
    features = [numbers.kernel_output_feature_dimension, numbers.kernel_input_feature_dimension]
    order = [numbers.output_batch_dimension, numbers.output_feature_dimension, *numbers.output_spatial_dimensions]
    result = make(
        "convolution",
        [x, transpose(kernel, [*features, *numbers.kernel_spatial_dimensions])],
        [_shape(instruction)[axis] for axis in order],
        strides=tuple(each.stride for each in window),
        padding=tuple((each.padding_low, each.padding_high) for each in window),
        dilations=tuple(each.window_dilation for each in window),
        groups=max(1, instruction.feature_group_count),
    )
    return transpose(result, np.argsort(order).tolist())


def _pool(instruction: Any, kind: str, x: Node) -> Node:
    window = instruction.window.dimensions
    still = [i for i, w in enumerate(window) if (w.size, w.stride, w.padding_low, w.padding_high) == (1, 1, 0, 0)]
    if len(still) == x.rank:
        return x
    dilated = any(each.base_dilation > 1 or each.window_dilation > 1 for each in window)
    moving = [axis for axis in range(x.rank) if axis not in still]
    if kind not in ("add", "maximum") or dilated or len(moving) > 3:
        raise NotCompilableError("it has a reduce-window that is not a plain pooling")
    order, channels = still + moving, math.prod(x.shape[axis] for axis in still)
    shape = [_shape(instruction)[axis] for axis in order]
    result = make(
        "pool",
        [reshape(transpose(x, order), [1, channels, *(x.shape[axis] for axis in moving)])],
        [1, channels, *shape[len(still) :]],
        kind=kind,
        window=tuple(window[axis].size for axis in moving),
        strides=tuple(window[axis].stride for axis in moving),
        padding=tuple((window[axis].padding_low, window[axis].padding_high) for axis in moving),
    )
    return transpose(reshape(result, shape), np.argsort(order).tolist())


def _pad(instruction: Any, x: Node, value: Node) -> Node:
    axes = instruction.padding_config.dimensions
    if any(each.interior_padding for each in axes):
        raise NotCompilableError("it has padding between elements, which is not handled")
    edges = [(each.edge_padding_low, each.edge_padding_high) for each in axes]
    x = build.slice_of(x, [(max(0, -low), n - max(0, -high)) for (low, high), n in zip(edges, x.shape, strict=True)])
    widths = tuple((max(0, low), max(0, high)) for low, high in edges)
    return x if x.shape == _shape(instruction) else make("pad", [x, value], _shape(instruction), widths=widths)


def _window(x: Node, starts: Sequence[int], sizes: Sequence[int]) -> list[tuple[int, int]]:
    """HLO moves a window that would overhang back inside."""
    starts = [min(max(0, start), full - size) for start, size, full in zip(starts, sizes, x.shape, strict=True)]
    return [(start, start + size) for start, size in zip(starts, sizes, strict=True)]


def _dynamic_slice(instruction: Any, x: Node, *starts: Node) -> Node:
    return build.slice_of(x, _window(x, [_known(instruction, each).item() for each in starts], _shape(instruction)))


def _rearranged(x: Node, positions: Array) -> Node:
    return make("take", [x, constant(positions, np.int32)], positions.shape)


def _positions(x: Node) -> Array:
    return np.arange(x.size).reshape(x.shape)


def _gather(instruction: Any, x: Node, indices: Node) -> Node:
    numbers, shape = instruction.gather_dimension_numbers, _shape(instruction)
    if numbers.operand_batching_dims:
        raise NotCompilableError("it has a batched gather, which is not handled")
    table = _known(instruction, indices)
    table = np.moveaxis(
        table if numbers.index_vector_dim < table.ndim else table[..., None], numbers.index_vector_dim, -1
    )
    windows = []
    for index in table.reshape(-1, table.shape[-1]).tolist():
        starts = dict(zip(numbers.start_index_map, index, strict=True))
        windows.append(_window(x, [starts.get(axis, 0) for axis in range(x.rank)], instruction.gather_slice_sizes))
    if len(windows) == 1:
        return reshape(build.slice_of(x, windows[0]), shape)
    order = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims] + list(numbers.offset_dims)
    positions = _positions(x)
    picked = np.stack([positions[tuple(slice(*span) for span in window)] for window in windows])
    return _rearranged(x, picked.reshape([shape[axis] for axis in order]).transpose(np.argsort(order)))


def _set_dimension_size(instruction: Any, x: Node, size: Node) -> Node:
    if _known(instruction, size).item() != x.shape[instruction.dimensions[0]]:
        raise NotCompilableError("it has a tensor whose size is not static")
    return x


def _batch_norm(instruction: Any, x: Node, scale: Node, offset: Node, mean: Node, variance: Node) -> Node:
    shape = [size if axis == instruction.feature_index else 1 for axis, size in enumerate(x.shape)]
    scale, offset, mean, variance = (reshape(each, shape) for each in (scale, offset, mean, variance))
    gain = elementwise("multiply", elementwise("rsqrt", elementwise("add", variance, instruction.epsilon)), scale)
    return elementwise("add", elementwise("multiply", elementwise("subtract", x, mean), gain), offset)


def _batch_norm_training(instruction: Any, x: Node, scale: Node, offset: Node) -> tuple[Node, ...]:
    """Keras writes layer normalisation this way."""

    def average(values: Node) -> Node:
        total = build.reduce("add", values, [axis for axis in range(x.rank) if axis != instruction.feature_index])
        return elementwise("divide", total, x.size / total.size)

    mean = average(x)
    centred = elementwise("subtract", x, mean)
    variance = average(elementwise("multiply", centred, centred))
    normalised = _batch_norm(instruction, x, scale, offset, mean, variance)
    return normalised, reshape(mean, scale.shape), reshape(variance, scale.shape)


_OPERATIONS: dict[str, Callable[..., Node | tuple[Node, ...]]] = {
    "batch-norm-inference": _batch_norm,
    "batch-norm-training": _batch_norm_training,
    "broadcast": lambda i, x: _spread(x, list(i.dimensions), _shape(i)),
    "clamp": lambda i, low, x, high: elementwise("minimum", elementwise("maximum", x, low), high),
    "compare": lambda i, a, b: elementwise(i.comparison_direction, a, b, dtype=np.bool_),
    "concatenate": lambda i, *parts: make("concatenate", parts, _shape(i), axis=i.dimensions[0]),
    "constant": _constant,
    "convolution": _convolution,
    "dot": _dot,
    "dynamic-slice": _dynamic_slice,
    "exponential-minus-one": lambda i, x: elementwise("subtract", elementwise("exponential", x), 1),
    "gather": _gather,
    "get-dimension-size": lambda i, x: constant(x.shape[i.dimensions[0]], np.int32),
    "iota": _iota,
    "log-plus-one": lambda i, x: elementwise("log", elementwise("add", x, 1)),
    "pad": _pad,
    "reshape": lambda i, x: reshape(x, _shape(i)),
    "reverse": lambda i, x: _rearranged(x, np.flip(_positions(x), tuple(i.dimensions))),
    "set-dimension-size": _set_dimension_size,
    "slice": lambda i, x: build.slice_of(x, [(each.start, each.limit, each.stride) for each in i.slice_dimensions]),
    "transpose": lambda i, x: transpose(x, i.dimensions),
}
