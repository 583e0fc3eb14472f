"""timm's config.json: an architecture's name, which stands for arguments, and the `model_args` that override those."""

import re
from dataclasses import replace
from typing import Any

from pathembed.model.errors import ModelError
from pathembed.model.networks.vit import layouts
from pathembed.model.networks.vit.stated import Stated, activation_named, normalisation_of, side_of, whole_number
from pathembed.model.options import Pooling

# Any other word after the patch, such as rope, rpn or xp, may compute something else with the same tensors.
_PLAIN_NAME = re.compile(
    r"(?:vit|deit3?)_(?P<size>[a-z0-9]+)_patch\d+"
    r"(?:_(?:\d+|36x1|reg\d+|gap|map|plus|miil|dinov2|tipsv2|clip|siglip|quickgelu))+"
)
_HEADS_AND_WIDTH = {
    "tiny": (3, 192),
    "xsmall": (4, 256),
    "wee": (4, 256),
    "little": (5, 320),
    "small": (6, 384),
    "medium": (8, 512),
    "mediumd": (8, 512),
    "betwixt": (10, 640),
    "base": (12, 768),
    "so150m2": (13, 832),
    "so150m": (14, 896),
    "large": (16, 1024),
    "so400m": (16, 1152),
    "huge": (16, 1280),
    "giant": (16, 1408),
    "giantopt": (16, 1536),
    "gigantic": (16, 1664),
}
_GATED_GIANT = r"giant_.*(dinov2|tipsv2)"
_EXCEPTIONS = {_GATED_GIANT: (24, 1536), r"base_patch\d+_plus": (14, 896), r"base_patch16_gap_224": (16, 768)}
_IMPLIED: dict[str, dict[str, Any]] = {
    _GATED_GIANT: {"act_layer": "silu"},
    "(base_patch32|so400m_patch16|giantopt_patch16)_siglip|large_patch16_siglip.*_512": {"act_layer": "gelu_tanh"},
    "_map_|_siglip_(?!gap)": {"global_pool": "map"},
    "_gap_": {"global_pool": "avg"},
    "_clip_": {"pre_norm": True, "norm_layer": "nn.LayerNorm"},
    "_quickgelu_": {"act_layer": "quick_gelu"},
}
# Arguments that we read, that the tensors show, or that do not change a trained network.
_UNDERSTOOD = re.compile(
    r"num_heads|global_pool|img_size|act_layer|mlp_layer|norm_layer|pre_norm|dynamic_img_(size|pad)|depth|embed_dim"
    r"|patch_size|in_chans|num_classes|mlp_ratio|init_values|reg_tokens|class_token|no_embed_class|pos_embed"
    r"|(qkv|proj)_bias|(qk|fc|final|scale_attn|scale_mlp)_norm"
    r"|\w*drop\w*|weight_init|fix_init|pretrained\w*|out_indices|device|dtype"
)
_POOLING: dict[str, Pooling] = {"token": "cls", "avg": "mean", "map": "attention"}


def stated_by_timm(config: dict[str, Any]) -> Stated:
    name = config["architecture"].partition(".")[0]
    data = config.get("pretrained_cfg") or config  # older folders have it at the top
    by_name, arguments = _heads_and_width(name), _arguments(name, config.get("model_args") or {})
    activation = activation_named(arguments["act_layer"]) if arguments.get("act_layer") else None
    return Stated(
        layout=replace(layouts.TIMM, first_norm="norm_pre") if arguments.get("pre_norm") else layouts.TIMM,
        architecture=name,
        origin=data.get("hf_hub_id") or data.get("tag") or "",
        depth=whole_number(arguments.get("depth")),
        width=whole_number(arguments.get("embed_dim")),
        heads=whole_number(arguments.get("num_heads")),
        by_name=by_name,
        epsilon=_epsilon(arguments.get("norm_layer")),
        activation=activation or "gelu",
        gate=activation or "silu",  # the cards that pass SwiGLU by hand pass SiLU with it
        names_activation=bool(activation),
        pooling=_pooling(config, arguments),
        pools_first=bool(arguments.get("fc_norm")),
        input_size=_input_size(data, arguments),
        table_size=side_of(arguments.get("img_size")),
        crops=(data.get("crop_pct") or 1) < 1,
        pads=bool(arguments.get("dynamic_img_pad")),
        normalisation=normalisation_of(data.get("mean"), data.get("std")),
        antialiases=True,
    )


def _heads_and_width(name: str) -> tuple[int, int] | None:
    if plain := _PLAIN_NAME.fullmatch(name):
        exceptions = (sizes for pattern, sizes in _EXCEPTIONS.items() if re.search(pattern, name))
        return next(exceptions, _HEADS_AND_WIDTH.get(plain["size"]))
    if name.startswith("vit_") and "_patch" not in name:  # a name that its authors registered
        return None
    raise ModelError(f"Its architecture is {name}. Of timm's networks, only the plain ViT is run.")


def _arguments(name: str, given: dict[str, Any]) -> dict[str, Any]:
    arguments: dict[str, Any] = {}
    for pattern, implied in _IMPLIED.items():
        arguments |= implied if re.search(pattern, name) else {}
    arguments |= {key: value for key, value in given.items() if value is not None}
    for key, value in arguments.items():
        if value and not _UNDERSTOOD.fullmatch(key):
            raise _not_understood(key, value)
    mlp = str(arguments.get("mlp_layer") or "Mlp").rpartition(".")[2].lower()
    if mlp not in ("mlp", "swiglu", "swiglupacked"):  # GluMlp has SwiGLUPacked's tensors, and gates by the other half
        raise _not_understood("mlp_layer", arguments["mlp_layer"])
    if mlp != "mlp" and not arguments.get("act_layer"):
        raise ModelError('Its model_args name SwiGLU and no act_layer. Add the one it takes, such as "silu".')
    return arguments


def _epsilon(norm: str | None) -> float:
    """A bare name is that of timm's own class."""
    if re.fullmatch(r"(?i)(timm\.[\w.]+\.)?layer_?norm_?(fp32)?", norm or "layernorm"):
        return 1e-6
    if norm in ("nn.LayerNorm", "torch.nn.LayerNorm"):
        return 1e-5
    raise _not_understood("norm_layer", norm)


def _pooling(config: dict[str, Any], arguments: dict[str, Any]) -> Pooling | None:
    """The top-level global_pool is a note, which timm does not read back. Where it alone differs, nothing is sure."""
    built = arguments.get("global_pool", "token")
    is_sure = "global_pool" in (config.get("model_args") or {}) or config.get("global_pool", built) == built
    return _POOLING.get(built) if is_sure else None


def _input_size(data: dict[str, Any], arguments: dict[str, Any]) -> int | None:
    """Older folders keep the input_size of the weights that they were trained from."""
    built, listed = side_of(arguments.get("img_size")), side_of((data.get("input_size") or [])[1:])
    return (listed or built) if arguments.get("dynamic_img_size") else (built or listed)


def _not_understood(key: str, value: object) -> ModelError:
    return ModelError(f"Its model_args have {key} = {value!r}, which pathembed does not understand.")
