"""Turns dense layers into 8-bit ones, from the values that calibration patches give them.

Each input channel gets a range of its own, which is folded into the weights, so a few huge channels do not drown the
rest. An MLP's second layer also scales each token as it runs. The weights are rounded by the method of GPTQ
(Frantar and others, 2022), and the bias makes up for the mean error that is left.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pathembed.model.arrays import Patches
from pathembed.model.graph.intermediate_values import intermediate_values
from pathembed.model.graph.node import Array, Node

TOP_LEVEL = 255  # of an input, which is unsigned
LEAST_STRETCH = 1e-3  # of a token whose values all lie at the anchor

_MIDDLE_LEVEL = 128
_LARGEST_WEIGHT = 127
_RANGE_MARGIN = 1.4  # Real tissue goes beyond the calibration's values, and clipping harms more than rounding.
_DAMPING = 0.3  # of the mean variance, which keeps the rounding from fitting the calibration patches too closely
_CHANNELS_ROUNDED_TOGETHER = 1536  # The work grows with the cube of this.
_CHANNELS_IN_A_STEP = 32


@dataclass(frozen=True, eq=False)
class InputRange:
    """For each channel, the value of level 0 and the distance between two levels.

    With an `anchor`, each token is stretched around that level until its furthest value just fits, and its result is
    shrunk back. Then no value is ever clipped.
    """

    low: Array
    step: Array
    anchor: int | None = None

    @property
    def anchor_values(self) -> Array:
        return self.low + np.float32(self.anchor or 0) * self.step


@dataclass(frozen=True, eq=False)
class Int8Layer:
    """A layer whose result is `scales * (weights x levels of the input) + bias`."""

    input_range: InputRange  # the same object for all layers that read one tensor
    weights: Array  # int8, in the shape of the layer's own
    scales: Array
    bias: Array


def can_quantize(layer: Node) -> bool:
    """Tell whether a layer is dense and has many rows. Others gain little time from int8, and lose much accuracy."""
    if layer.op == "convolution":
        is_dense = layer.attrs["groups"] == 1 and layer.inputs[1].is_constant
    else:
        is_dense = layer.op == "linear"
    return is_dense and layer.size > layer.inputs[1].shape[0]


def quantize(output: Node, layers: Collection[Node], patches: Patches, may_saturate: bool) -> dict[Node, Int8Layer]:
    """Return the 8-bit form of each of the graph's `layers`.

    Args:
        output: The graph.
        layers: Layers for which `can_quantize` holds.
        patches: The calibration patches.
        may_saturate: Whether the CPU adds the products of two neighbouring channels in 16 bits, as x86 does without
            VNNI. Each such pair of weights is then kept small enough for any input.
    """
    readers = defaultdict(list)
    for layer in layers:
        readers[layer.inputs[0], layer.op].append(layer)
    quantized: dict[Node, Int8Layer] = {}
    for source, values in intermediate_values(output, {source for source, _ in readers}, patches):
        for kind, channel_axis in (("linear", -1), ("convolution", 2)):
            if group := readers.get((source, kind)):
                samples = np.moveaxis(values, channel_axis, -1).reshape(-1, values.shape[channel_axis])
                quantized |= _quantize_group(group, samples, may_saturate)
    return quantized


def _quantize_group(layers: Sequence[Node], samples: Array, may_saturate: bool) -> dict[Node, Int8Layer]:
    """Quantize the layers that read one tensor, whose calibration values are the rows of `samples`."""
    # As (outputs, places in the kernel, input channels).
    kernels = [_channels_last(layer.inputs[1].value) for layer in layers]
    input_range = _input_range(layers, samples, kernels)
    mean = samples.mean(axis=0, dtype=np.float64).astype(np.float32)
    spreaders = _error_spreaders((samples - mean) / input_range.step)
    mean_level = (mean - input_range.low) / input_range.step

    quantized = {}
    for layer, kernel in zip(layers, kernels, strict=True):
        per_level = kernel * input_range.step
        scales = _weight_scales(per_level, may_saturate)
        rows = (per_level / scales[:, None, None]).reshape(-1, samples.shape[1])
        weights = _round_weights(rows, spreaders, may_saturate).reshape(kernel.shape)
        bias = (kernel @ mean).sum(axis=1) - scales * (weights @ mean_level).sum(axis=1)
        if layer.op == "linear":
            bias += layer.inputs[2].value
        weights = weights.swapaxes(1, 2).reshape(layer.inputs[1].shape).astype(np.int8, order="C")
        quantized[layer] = Int8Layer(input_range=input_range, weights=weights, scales=scales, bias=bias)
    return quantized


def _channels_last(weights: Array) -> Array:
    return weights.reshape(*weights.shape[:2], -1).swapaxes(1, 2)


def _source_of(layer: Node) -> Node:
    source = layer.inputs[0]
    while source.op in ("reshape", "transpose"):
        source = source.inputs[0]
    return source


def _is_gated(layer: Node) -> bool:
    """Tell whether the layer reads a product of two tensors, as in SwiGLU. That has no floor."""
    source = _source_of(layer)
    return source.op == "multiply" and not source.inputs[1].is_constant


def is_second_of_mlp(layer: Node) -> bool:
    """Tell whether this is an MLP's second layer, some of whose inputs fire only for things that no drawing shows."""
    return layer.op == "linear" and (_source_of(layer).op == "activation" or _is_gated(layer))


def _input_range(layers: Sequence[Node], samples: Array, kernels: Sequence[Array]) -> InputRange:
    least, most = samples.min(axis=0), samples.max(axis=0)
    if any(np.any(layer.attrs.get("padding", 0)) for layer in layers):
        least, most = np.minimum(least, 0), np.maximum(most, 0)
    # After GELU or ReLU most channels reach one floor, and none can pass it, so all of the margin belongs above.
    shares_a_least_value = np.median(least) - least.min() <= 0.02 * np.median(most - least)
    has_floor = shares_a_least_value and _source_of(layers[0]).op == "activation"
    if has_floor:
        least = np.full_like(least, least.min())

    # A channel that was quiet in calibration may not be so on real tissue. It gets the range at which its rounding
    # costs as much as the median channel's.
    weight_norms = np.sqrt(sum(np.square(kernel).sum(axis=(0, 1)) for kernel in kernels))
    weight_norms = np.maximum(weight_norms, 1e-3 * weight_norms.max() + 1e-12)
    influence = (most - least) * weight_norms
    median_influence = np.median(influence)
    influence = np.maximum(influence, median_influence)
    is_scaled_by_token = is_second_of_mlp(layers[0])
    if is_scaled_by_token:
        # Nothing is clipped, so a loud channel need not fit. It shares its excess evenly between input and weights.
        influence = np.sqrt(influence * median_influence)
    span = _RANGE_MARGIN * influence / weight_norms
    # Levels that are finer than float32 can tell apart would only make the weights that read them huge.
    step = np.maximum(span / TOP_LEVEL, 1e-5 * np.abs(most) + 1e-12)
    low = least if has_floor else (least + most - TOP_LEVEL * step) / 2
    anchor = None
    if is_scaled_by_token:
        anchor = 0 if has_floor else _MIDDLE_LEVEL
        low = least if has_floor else -_MIDDLE_LEVEL * step
    if anchor != 0:
        low = np.round(low / step) * step  # so that zero, which pads and which ReLU gives, is a level
    return InputRange(low.astype(np.float32), step.astype(np.float32), anchor)


def _weight_scales(kernel: Array, may_saturate: bool) -> Array:
    largest = np.abs(kernel).max(axis=(1, 2))
    if may_saturate:
        pair_sums = np.add.reduceat(kernel, np.arange(0, kernel.shape[2], 2), axis=2)
        largest = np.maximum(largest, np.abs(pair_sums).max(axis=(1, 2)))
    scales: Array = np.where(largest > 0, largest / _LARGEST_WEIGHT, 1).astype(np.float32)
    return scales


def _error_spreaders(centred_levels: Array) -> list[Array]:
    """Return, for each run of channels, the matrix whose row i passes channel i's rounding error to the later ones."""
    spreaders = []
    for start in range(0, centred_levels.shape[1], _CHANNELS_ROUNDED_TOGETHER):
        part = centred_levels[:, start : start + _CHANNELS_ROUNDED_TOGETHER]
        covariance = (part.T @ part).astype(np.float64) / len(part)
        covariance[np.diag_indices_from(covariance)] += _DAMPING * covariance.diagonal().mean() + 1e-6
        # This is the upper Cholesky factor of the covariance's inverse, found without inverting the covariance.
        reversed_factor = scipy.linalg.cholesky(covariance[::-1, ::-1], lower=True)
        factor = scipy.linalg.lapack.dtrtri(reversed_factor, lower=True)[0][::-1, ::-1]
        spreaders.append((factor / factor.diagonal()[:, None]).astype(np.float32))
    return spreaders


def _round_weights(rows: Array, spreaders: Sequence[Array], may_saturate: bool) -> Array:
    """Round one channel after another, and let the channels that vary with it make up for its error."""
    weights = np.ascontiguousarray(rows.T)
    parts = np.split(weights, range(_CHANNELS_ROUNDED_TOGETHER, len(weights), _CHANNELS_ROUNDED_TOGETHER))
    for part, spreader in zip(parts, spreaders, strict=True):
        errors = np.zeros_like(part)
        for step in range(math.ceil(len(part) / _CHANNELS_IN_A_STEP)):
            start, stop = step * _CHANNELS_IN_A_STEP, min((step + 1) * _CHANNELS_IN_A_STEP, len(part))
            part[start:stop] += spreader[:start, start:stop].T @ errors[:start]
            for channel in range(start, stop):
                wanted = part[channel] + spreader[start:channel, channel] @ errors[start:channel]
                rounded = np.rint(wanted).clip(-_LARGEST_WEIGHT, _LARGEST_WEIGHT)
                if may_saturate and channel % 2:  # 255 x 128 still fits 16 bits
                    rounded = rounded.clip(-128 - part[channel - 1], 128 - part[channel - 1])
                part[channel], errors[channel] = rounded, rounded - wanted
    return weights.T
