"""Merges a LoRA adapter into its base's tensors, so that the adapted network costs no more to run than the base.

A layer's weight W becomes W + scale * B A. DoRA then gives each row of that the length that the adapter stores.
"""

import functools
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pathembed.model.errors import ModelError
from pathembed.model.networks.vit.adapter_config import (
    ADAPTER_CONFIG,
    LoraSettings,
    adapter_weights_among,
    read_lora_settings,
)
from pathembed.model.networks.vit.encoder_tensors import name_in_layout, without_torch_wrappers
from pathembed.model.networks.vit.layouts import Layout
from pathembed.model.networks.vit.tensors import Tensor, Tensors, Values, open_tensors

_PEFT_PREFIX = "base_model.model."
_DOWN, _UP, _UP_BIAS, _MAGNITUDE = "lora_A.weight", "lora_B.weight", "lora_B.bias", "lora_magnitude_vector"
# With bias="all", PEFT also saves the biases of modules_to_save under these names, beside their plain ones.
_SPARE_COPY = re.compile(r"\.(modules_to_save|original_module)\.(.*\.)?\w*bias$")
_WRONG_BASE = "Put the adapter beside the model that it was trained on."


@dataclass(frozen=True)
class _Update:
    """What the adapter holds for one layer."""

    down: Tensor  # A, of shape [rank, inputs]
    up: Tensor  # B, of shape [outputs, rank]
    scale: float
    up_bias: Tensor | None
    magnitude: Tensor | None

    def merged_weight(self, base: Tensor) -> Values:
        """The patch layer is a convolution, so everything is flattened to one row for each output."""
        outputs, rank = self.up.shape[:2]
        change = self.up.read().reshape(outputs, rank) @ self.down.read().reshape(rank, -1)
        weight = base.read().reshape(outputs, -1) + self.scale * change
        if self.magnitude:
            weight *= self.magnitude.read().reshape(outputs, 1) / np.linalg.norm(weight, axis=1, keepdims=True)
        return weight.reshape(base.shape)


def with_adapter(base: Tensors, folder: Path, layout: Layout) -> tuple[Tensors, dict[str, float]]:
    """Return the encoder's tensors with the folder's adapter merged in, and the scale of each layer's update.

    Values are computed when they are read. The scales are all that adapter_config.json adds to the adapter's tensors.

    Args:
        base: The encoder's tensors, under the layout's names.
        folder: The folder with adapter_config.json and the adapter's weights.
        layout: The names that the encoder's library uses.

    Raises:
        ModelError: The adapter is incomplete, is not understood, or does not fit the base.
    """
    weights_file = folder / adapter_weights_among({path.name for path in folder.iterdir()})
    settings = read_lora_settings(folder)
    stored = without_torch_wrappers(open_tensors([weights_file]).by_name)
    adapter = {name.removeprefix(_PEFT_PREFIX): tensor for name, tensor in stored.items()}

    merged = dict(base.by_name)
    if any(re.search(r"\.mlp\.(gate|up)_proj\.", name) for name in adapter):
        merged = _with_swiglu_unpacked(merged)
    prefix = _encoder_prefix(adapter, merged, layout)

    # PEFT saves whole tensors for modules_to_save and for trained biases. They come first, as updates add to them.
    lora_layers: dict[str, dict[str, Tensor]] = {}
    for name, tensor in adapter.items():
        layer, separator, part = name.partition(".lora_")
        if separator:
            lora_layers.setdefault(layer, {})[f"lora_{part}"] = tensor
        elif _SPARE_COPY.search(name):
            continue
        elif target := _target(name.replace(".base_layer.", "."), prefix, merged, layout):
            _require_shape(name, tensor, merged[target].shape)
            merged[target] = tensor

    scales = {}
    for layer, parts in lora_layers.items():
        if target := _target(f"{layer}.weight", prefix, merged, layout):
            update = _read_update(layer, parts, merged[target], settings)
            merged |= _updated_layer(target, update, merged)
            scales[target] = float(update.scale)
    return Tensors(merged, [*base.files, weights_file]), scales


def _encoder_prefix(adapter: dict[str, Tensor], base: dict[str, Tensor], layout: Layout) -> str:
    """Find the encoder's path in the model that was trained, which may have had a wrapper that the base lacks."""
    prefixes = set()
    for name in adapter:
        # The layers of CLIP's and SigLIP's text towers are named as those of their vision towers.
        if not name.endswith(f".{_DOWN}") or "text_model" in name.split("."):
            continue
        weight = name.removesuffix(_DOWN) + "weight"
        candidates = ["", *(weight[: dot.end()] for dot in re.finditer(r"\.", weight))]
        for prefix in candidates:
            target = str(name_in_layout(weight, prefix, layout))
            if target in base and target != f"{layout.projection}.weight" and not re.fullmatch(layout.unused, target):
                prefixes.add(prefix)
                break
    if not prefixes:
        example = min(adapter, default="nothing")
        raise ModelError(f"Its adapter has no LoRA layer that fits this encoder: it holds {example}. {_WRONG_BASE}")
    if len(prefixes) > 1:
        raise ModelError(
            f"Its adapter is for several encoders, under the prefixes {sorted(prefixes)}. Save the adapter of one."
        )
    return prefixes.pop()


def _target(name: str, prefix: str, base: dict[str, Tensor], layout: Layout) -> str | None:
    """Return the base's name for a tensor that the adapter changes, or None if it has no part in a vector."""
    target = name_in_layout(name, prefix, layout)
    if target is None or re.fullmatch(layout.unused, target):
        return None
    if target not in base:
        raise ModelError(
            f"Its adapter changes {name}, which the weights beside it do not have. {_WRONG_BASE} If it is there "
            "already, merge it with PEFT's merge_and_unload()."
        )
    return target


def _read_update(layer: str, parts: dict[str, Tensor], weight: Tensor, settings: LoraSettings) -> _Update:
    if f"{_MAGNITUDE}.weight" in parts:  # PEFT has used both spellings.
        parts[_MAGNITUDE] = parts.pop(f"{_MAGNITUDE}.weight")
    required = {_DOWN, _UP, _MAGNITUDE} if settings.is_dora else {_DOWN, _UP}
    allowed = required if settings.is_dora else required | {_UP_BIAS}
    if unknown := parts.keys() - allowed:
        raise ModelError(
            f"Its adapter has {layer}.{min(unknown)}, which pathembed does not understand with this {ADAPTER_CONFIG}. "
            "Merge it with PEFT's merge_and_unload()."
        )
    if missing := required - parts.keys():
        raise ModelError(f"Its adapter lacks the tensor {layer}.{min(missing)}. Copy the files that PEFT wrote.")

    rank = settings.rank_of(layer)
    if parts[_DOWN].shape[:1] != (rank,):
        raise ModelError(
            f"Its {ADAPTER_CONFIG} gives {layer} the rank {rank}, but its {_DOWN} has the shape "
            f"{list(parts[_DOWN].shape)}. Copy both of the adapter's files from the same training run."
        )
    outputs, *inputs = weight.shape
    kernel = (1, 1) if len(weight.shape) == 4 else ()
    shapes = {
        _DOWN: (rank, *inputs),
        _UP: (outputs, rank, *kernel),
        _UP_BIAS: (outputs,),
        _MAGNITUDE: (1, outputs, *kernel) if kernel else (outputs,),
    }
    for part, tensor in parts.items():
        _require_shape(f"{layer}.{part}", tensor, shapes[part])
    return _Update(
        down=parts[_DOWN],
        up=parts[_UP],
        scale=settings.scale_of(layer),
        up_bias=parts.get(_UP_BIAS),
        magnitude=parts.get(_MAGNITUDE),
    )


def _require_shape(name: str, tensor: Tensor, shape: tuple[int, ...]) -> None:
    tensor.require_floats(name)
    if tensor.shape != shape:
        raise ModelError(
            f"Its adapter's {name} has the shape {list(tensor.shape)}, where the weights beside it need "
            f"{list(shape)}. {_WRONG_BASE}"
        )


def _updated_layer(weight_name: str, update: _Update, base: dict[str, Tensor]) -> dict[str, Tensor]:
    weight = base[weight_name]
    updated = {weight_name: replace(weight, read=functools.partial(update.merged_weight, weight))}
    if update.up_bias:
        bias_name = weight_name.removesuffix("weight") + "bias"
        if bias_name not in base:
            raise ModelError(
                f"Its adapter adds to {bias_name}, which the weights beside it do not have. Train it without lora_bias."
            )
        bias = base[bias_name]
        updated[bias_name] = replace(bias, read=functools.partial(_scaled_sum, bias, update.up_bias, update.scale))
    return updated


def _scaled_sum(base: Tensor, change: Tensor, scale: float) -> Values:
    return base.read() + scale * change.read()


def _with_swiglu_unpacked(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Split DINOv2's `weights_in` into the two layers that recent transformers makes of it, and PEFT adapts."""
    unpacked = {}
    for name, tensor in tensors.items():
        if ".mlp.weights_in." not in name or not tensor.shape:
            unpacked[name] = tensor
            continue
        middle = math.ceil(tensor.shape[0] / 2)
        for layer, rows in (("gate_proj", range(middle)), ("up_proj", range(middle, tensor.shape[0]))):
            shape = (len(rows), *tensor.shape[1:])
            half = replace(tensor, shape=shape, read=functools.partial(_read_rows, tensor, rows))
            unpacked[name.replace("weights_in", layer)] = half
    return unpacked


def _read_rows(tensor: Tensor, rows: range) -> Values:
    return tensor.read()[rows.start : rows.stop]
