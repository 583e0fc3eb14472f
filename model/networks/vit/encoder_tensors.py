"""Finds the encoder among a checkpoint's tensors, and gives them the names that its layout uses.

Training code puts prefixes before the names, such as `module.` or `state_dict.model.backbone.`, and saves heads and an
optimizer beside them. No list of prefixes is needed: an encoder's prefix is whatever comes before its patch layer.
"""

import logging
import re
from collections.abc import Collection
from dataclasses import dataclass

from pathembed.model.errors import ModelError
from pathembed.model.networks.vit.layouts import Layout
from pathembed.model.networks.vit.tensors import Tensor, Tensors

log = logging.getLogger(__name__)

CHOSEN_PREFIX = "pathembed_prefix"  # In config.json, it chooses one of several encoders in a file.

# torch.compile, activation checkpointing and FSDP may wrap single blocks, so these can be anywhere in a name.
_TORCH_WRAPPERS = ("_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module")
_LORA_NAME = re.compile(r"(^|[._])lora[._]", re.IGNORECASE)


@dataclass(frozen=True)
class FoundEncoder:
    """One encoder's tensors, and where in the checkpoint they were."""

    tensors: Tensors
    prefix: str
    is_wrapped: bool  # The prefix comes from training code, and not from timm or transformers.
    is_one_of_several: bool


def find_encoder(stored: Tensors, layout: Layout, chosen_prefix: object = None) -> FoundEncoder:
    """Take the encoder's tensors out of a checkpoint's.

    Args:
        stored: All tensors of the checkpoint, under the names that they were saved with.
        layout: The names that the encoder's library uses.
        chosen_prefix: The prefix of the encoder to take, if the checkpoint holds several.

    Raises:
        ModelError: There is no encoder, there are several and none is chosen, or LoRA layers are mixed in.
    """
    by_name = without_torch_wrappers(stored.by_name)
    _refuse_unmerged_lora(by_name)
    patch_layer = f"{layout.patches}.weight"
    prefixes = [name.removesuffix(patch_layer) for name in by_name if f".{name}".endswith(f".{patch_layer}")]
    if not prefixes:
        raise _no_encoder_error(by_name, patch_layer)
    prefix = _choose_prefix(prefixes, chosen_prefix)

    # One encoder may lie inside another's prefix, as an `ema.` copy does beside names that have none.
    inner_prefixes = tuple(other for other in prefixes if other != prefix and other.startswith(prefix))
    inside: dict[str, Tensor] = {}
    outside: list[str] = []
    for name, tensor in by_name.items():
        layout_name = name_in_layout(name, prefix, layout)
        if layout_name is None or name.startswith(inner_prefixes):
            outside.append(name)
        elif layout_name in inside:
            raise ModelError(f"It holds the tensor {layout_name} under two names. Save only one of them.")
        else:
            inside[layout_name] = tensor

    left_out = [name for name in outside if not re.fullmatch(layout.unused, name)]
    if left_out:
        log.info("The encoder is the part under %r. These are left out: %s", prefix, _parts_of(left_out, prefix))
    return FoundEncoder(
        tensors=Tensors(inside, stored.files),
        prefix=prefix,
        is_wrapped=prefix not in ("", *layout.prefixes),
        is_one_of_several=len(prefixes) > 1,
    )


def name_in_layout(name: str, prefix: str, layout: Layout) -> str | None:
    """Return the layout's name for a tensor of the encoder under `prefix`, or None if the tensor is outside it."""
    if name.startswith(prefix):
        name = name.removeprefix(prefix)
        for pattern, replacement in layout.renamings:
            name = re.sub(pattern, replacement, name)
        return name
    if layout.projection:  # CLIP keeps its projection beside the vision tower.
        parent = prefix.removesuffix(layout.prefixes[0])
        if name.startswith(f"{parent}{layout.projection}."):
            return name.removeprefix(parent)
    return None


def without_torch_wrappers(by_name: dict[str, Tensor]) -> dict[str, Tensor]:
    """Remove the parts of names that torch's own wrappers add, unless two tensors would then share a name."""
    plain = {}
    for name, tensor in by_name.items():
        parts = [part for part in name.split(".") if part not in _TORCH_WRAPPERS]
        plain[".".join(parts)] = tensor
    return plain if len(plain) == len(by_name) else by_name


def _choose_prefix(prefixes: list[str], chosen_prefix: object) -> str:
    if len(prefixes) == 1:
        return prefixes[0]
    for prefix in prefixes:
        if chosen_prefix in (prefix, prefix.removesuffix(".")):
            return prefix
    listed = " and ".join(f'"{prefix}"' for prefix in sorted(prefixes))
    if chosen_prefix is None:
        remedy = f'Choose one in its config.json, as in "{CHOSEN_PREFIX}": "{max(prefixes)}".'
    else:
        remedy = f"The {CHOSEN_PREFIX} in its config.json is {chosen_prefix!r}. Change it to one of these."
    raise ModelError(f"It holds {len(prefixes)} encoders, under the prefixes {listed}. {remedy}")


def _refuse_unmerged_lora(names: Collection[str]) -> None:
    for name in names:
        if _LORA_NAME.search(name):
            raise ModelError(
                f"Its weights hold LoRA layers that are not merged, such as {name}, and do not record their scale. "
                "Save the model after PEFT's merge_and_unload(), or put the adapter from save_pretrained() beside "
                "the base model's files and name that folder."
            )


def _no_encoder_error(by_name: dict[str, Tensor], patch_layer: str) -> ModelError:
    message = f"It lacks the tensor {patch_layer}, with or without a prefix."
    if by_name:
        message += f" Its entries have names such as {min(by_name)}."
    message += " Either it is not the network that its config.json describes, or some of its weights are missing."
    objects = [f"{name} is a {tensor.kind}" for name, tensor in by_name.items() if tensor.is_foreign]
    if objects:
        message += (
            f" Objects are not opened, since a pickle's code is never run, and {objects[0]}. If the encoder is in an "
            "object, save its state_dict() instead."
        )
    return ModelError(message)


def _parts_of(names: list[str], prefix: str) -> str:
    """Name the modules that these tensors belong to, each up to where its path leaves the encoder's."""
    modules = set()
    for name in names:
        parts = name.split(".")
        length = 1
        while length < len(parts) and prefix.startswith(".".join(parts[:length]) + "."):
            length += 1
        modules.add(".".join(parts[:length]))
    return ", ".join(sorted(modules))
