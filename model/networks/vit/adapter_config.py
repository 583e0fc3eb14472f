"""The files of a PEFT adapter, and the settings in its adapter_config.json.

That file also names a base model. The name is never followed, because no data file may choose a model.
"""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pathembed.model.errors import ModelError
from pathembed.model.networks.vit.tensors import read_json

ADAPTER_CONFIG = "adapter_config.json"
ADAPTER_WEIGHTS_FILES = ("adapter_model.safetensors", "adapter_model.bin")  # In the order of preference.
ADAPTER_FILES = (ADAPTER_CONFIG, *ADAPTER_WEIGHTS_FILES)

_READ = {"peft_type", "r", "lora_alpha", "rank_pattern", "alpha_pattern", "use_rslora", "use_dora", "init_lora_weights"}
_SHOWN_BY_TENSORS = {
    "bias",
    "exclude_modules",
    "layers_pattern",
    "layers_to_transform",
    "lora_bias",
    "modules_to_save",
    "target_modules",
}
_WITHOUT_EFFECT = {
    "auto_mapping",
    "base_model_name_or_path",
    "ensure_weight_tying",
    "eva_config",
    "fan_in_fan_out",  # PEFT turns it off for torch.nn.Linear, which is every dense layer of these networks.
    "inference_mode",
    "loftq_config",  # It counts only if init_lora_weights asks for LoftQ.
    "lora_dropout",
    "megatron_core",
    "peft_version",
    "qalora_group_size",
    "revision",
    "runtime_config",
    "task_type",
}
# The others, such as PiSSA, OLoRA and LoftQ, change the base's weights before training begins.
_INITIALISATIONS_THAT_KEEP_THE_BASE = (True, False, "gaussian", "eva", "orthogonal", "mica", "nora")
_MERGE_IT = "Merge the adapter with PEFT's merge_and_unload(), and save the result in a folder of its own."


@dataclass(frozen=True)
class LoraSettings:
    """What an adapter's tensors do not show. A layer is named by its path in the model that PEFT wrapped."""

    rank: int
    alpha: float
    rank_patterns: dict[re.Pattern[str], int]
    alpha_patterns: dict[re.Pattern[str], float]
    is_rank_stabilised: bool  # rsLoRA
    is_dora: bool

    def rank_of(self, layer: str) -> int:
        """Return the rank of a layer's update."""
        return _first_match(self.rank_patterns, layer, self.rank)

    def scale_of(self, layer: str) -> float:
        """Return the factor by which a layer's update is multiplied."""
        alpha = _first_match(self.alpha_patterns, layer, self.alpha)
        rank = self.rank_of(layer)
        return alpha / math.sqrt(rank) if self.is_rank_stabilised else alpha / rank


def has_adapter(names: Collection[str]) -> bool:
    """Tell whether any of these file names belongs to an adapter."""
    return any(name in names for name in ADAPTER_FILES)


def adapter_weights_among(names: Collection[str]) -> str:
    """Return the name of the adapter's weights file, given a folder's file names.

    Raises:
        ModelError: The folder has only one of an adapter's two files.
    """
    present = [name for name in ADAPTER_WEIGHTS_FILES if name in names]
    remedy = "Copy both of the adapter's files, or remove this one to run the weights without an adapter."
    if not present:
        raise ModelError(f"It has an {ADAPTER_CONFIG} but no {ADAPTER_WEIGHTS_FILES[0]}. {remedy}")
    if ADAPTER_CONFIG not in names:
        raise ModelError(f"It has an {present[0]} but no {ADAPTER_CONFIG}, which holds its scale. {remedy}")
    return present[0]


def read_lora_settings(folder: Path) -> LoraSettings:
    """Read the folder's adapter_config.json.

    Raises:
        ModelError: The adapter is not LoRA, or has a setting that would change the vectors and is not understood.
    """
    config = read_json(folder / ADAPTER_CONFIG)
    _refuse_other_methods(config)
    try:
        rank_patterns = config.get("rank_pattern") or {}
        alpha_patterns = config.get("alpha_pattern") or {}
        return LoraSettings(
            rank=_rank(config["r"]),
            alpha=_alpha(config["lora_alpha"]),
            rank_patterns={_layer_pattern(key): _rank(rank) for key, rank in rank_patterns.items()},
            alpha_patterns={_layer_pattern(key): _alpha(alpha) for key, alpha in alpha_patterns.items()},
            is_rank_stabilised=bool(config.get("use_rslora")),
            is_dora=bool(config.get("use_dora")),
        )
    except KeyError as error:
        raise ModelError(f"Its {ADAPTER_CONFIG} does not state {error}. Copy the file that PEFT wrote.") from error
    except (TypeError, ValueError, AttributeError, OverflowError, re.PatternError) as error:
        raise ModelError(
            f"Its {ADAPTER_CONFIG} has a value of the wrong kind ({error}). Copy the file that PEFT wrote."
        ) from error


def _refuse_other_methods(config: dict[str, Any]) -> None:
    kind = config.get("peft_type", "not stated")
    if kind != "LORA":
        raise ModelError(f"Its adapter's peft_type is {kind}, and only LoRA adapters are applied. {_MERGE_IT}")
    initialisation = config.get("init_lora_weights", True)
    if initialisation not in _INITIALISATIONS_THAT_KEEP_THE_BASE:
        raise ModelError(
            f"Its adapter has init_lora_weights = {initialisation!r}, so it may have been trained on altered base "
            f"weights. {_MERGE_IT}"
        )
    for key, value in config.items():
        if value and key not in _READ | _SHOWN_BY_TENSORS | _WITHOUT_EFFECT:
            raise ModelError(
                f"Its {ADAPTER_CONFIG} has {key} = {value!r}, which pathembed does not understand. {_MERGE_IT}"
            )


def _rank(value: Any) -> int:
    if not isinstance(value, int) or value < 1:
        raise ValueError(f"the rank {value!r} is not a positive whole number")
    return value


def _alpha(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError(f"the alpha {value!r} is not finite")
    return float(value)


def _layer_pattern(key: str) -> re.Pattern[str]:
    """Compile a key of rank_pattern or alpha_pattern as PEFT's get_pattern_key does."""
    return re.compile(rf"(.*\.)?({key})$")


def _first_match[Value](patterns: dict[re.Pattern[str], Value], layer: str, default: Value) -> Value:
    for pattern, value in patterns.items():
        if pattern.match(layer):
            return value
    return default
