"""Writes 8-bit layers in the form that OpenVINO recognises and runs on its integer kernels."""

from dataclasses import replace
from typing import Any

import numpy as np
import openvino.opset13 as ops

from pathembed.model.graph.node import Array, Node
from pathembed.model.graph.quantize import LEAST_STRETCH, TOP_LEVEL, InputRange, Int8Layer


class Int8Writer:
    """Rounds each tensor once, however many layers read it."""

    def __init__(self, linear_as_convolution: bool) -> None:
        self._linear_as_convolution = linear_as_convolution
        self._levels: dict[InputRange, Any] = {}

    def write(self, node: Node, layer: Int8Layer, x: Any) -> Any:
        """Return the OpenVINO operation for a linear layer or a convolution, given that of its input."""
        if node.op == "convolution":
            return self._spatial_convolution(node, layer, x)
        if layer.input_range.anchor is not None:
            return self._linear_by_token(node, layer, x, layer.input_range.anchor)
        levels = self._shared_levels(x, layer.input_range, node.rank, axis=node.rank - 1)
        return self._linear(node, layer, levels)

    def _spatial_convolution(self, node: Node, layer: Int8Layer, x: Any) -> Any:
        # The padding must be real zeros, and level 0 stands for another value.
        before, after = zip((0, 0), (0, 0), *node.attrs["padding"], strict=True)
        if any(before + after):
            padded = ops.pad(x, np.array(before), np.array(after), "constant", np.float32(0))
            levels = _to_levels(padded, layer.input_range, node.rank, axis=1)
        else:
            levels = self._shared_levels(x, layer.input_range, node.rank, axis=1)
        return _convolution(levels, layer, layer.weights, node.attrs["strides"], node.attrs["dilations"])

    def _linear_by_token(self, node: Node, layer: Int8Layer, x: Any, anchor: int) -> Any:
        rank, last_axis, input_range = node.rank, node.rank - 1, layer.input_range
        in_steps = ops.multiply(x, _along(1 / input_range.step, rank, last_axis))
        from_anchor = ops.add(in_steps, _along(-input_range.anchor_values / input_range.step, rank, last_axis))
        reach = ops.reduce_max(ops.absolute(from_anchor) if anchor else from_anchor, np.array([last_axis]), True)
        stretch = ops.maximum(ops.multiply(reach, np.float32(1 / (TOP_LEVEL - anchor))), np.float32(LEAST_STRETCH))
        limits = map(np.float32, (-anchor, TOP_LEVEL - anchor, 0, TOP_LEVEL))
        levels = ops.fake_quantize(ops.divide(from_anchor, stretch), *limits, TOP_LEVEL + 1)
        # What the anchor alone gives is not stretched, so it leaves the product and joins the bias.
        of_anchor = anchor * layer.scales * layer.weights.sum(axis=1, dtype=np.float32)
        product = self._linear(node, replace(layer, bias=-of_anchor), levels)
        return ops.add(ops.multiply(product, stretch), _along(layer.bias + of_anchor, rank, last_axis))

    def _linear(self, node: Node, layer: Int8Layer, levels: Any) -> Any:
        if not self._linear_as_convolution:
            product = ops.matmul(levels, _scaled(layer.weights, layer.scales), False, True)
            return ops.add(product, _along(layer.bias, node.rank, axis=node.rank - 1))
        # The transposes cost nothing, since OpenVINO keeps channels last in memory.
        rows = ops.reshape(levels, np.array([1, 1, -1, layer.weights.shape[1]]), False)
        image = ops.transpose(rows, np.array([0, 3, 1, 2]))
        result = _convolution(image, layer, layer.weights[..., None, None], strides=(1, 1), dilations=(1, 1))
        return ops.reshape(ops.transpose(result, np.array([0, 2, 3, 1])), np.array(node.shape), False)

    def _shared_levels(self, x: Any, input_range: InputRange, rank: int, axis: int) -> Any:
        if input_range not in self._levels:
            self._levels[input_range] = _to_levels(x, input_range, rank, axis)
        return self._levels[input_range]


def _to_levels(x: Any, input_range: InputRange, rank: int, axis: int) -> Any:
    low, high = input_range.low, input_range.low + TOP_LEVEL * input_range.step
    limits = _along(low, rank, axis), _along(high, rank, axis)
    return ops.fake_quantize(x, *limits, np.float32(0), np.float32(TOP_LEVEL), TOP_LEVEL + 1)


def _convolution(
    levels: Any, layer: Int8Layer, kernel: Array, strides: tuple[int, ...], dilations: tuple[int, ...]
) -> Any:
    no_padding = [0] * len(strides)
    weights = _scaled(kernel, layer.scales)
    result = ops.convolution(levels, weights, list(strides), no_padding, no_padding, list(dilations))
    return ops.add(result, _along(layer.bias, kernel.ndim, axis=1))


def _scaled(weights: Array, scales: Array) -> Any:
    integers = ops.constant(np.array(weights, order="C"))
    return ops.multiply(ops.convert(integers, np.float32), _along(scales, weights.ndim, axis=0))


def _along(values: Array, rank: int, axis: int) -> Any:
    shape = [-1 if index == axis else 1 for index in range(rank)]
    return ops.constant(np.array(values.reshape(shape), np.float32))
