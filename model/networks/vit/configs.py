"""What a folder's JSON files state, in timm's way or in transformers'. What they leave out is None."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pathembed.model.errors import ModelError
from pathembed.model.networks.vit import layouts
from pathembed.model.networks.vit.known_models import Normalisation
from pathembed.model.networks.vit.tensors import read_json
from pathembed.model.options import Pooling

CONFIG, PREPROCESSOR, PROCESSOR = "config.json", "preprocessor_config.json", "processor_config.json"

Activation = Literal["gelu", "gelu_tanh", "quick_gelu", "silu", "relu"]

_ACTIVATIONS: dict[str, Activation] = {
    **dict.fromkeys(("gelu", "gelupython"), "gelu"),
    **dict.fromkeys(("gelutanh", "gelupytorchtanh", "gelunew", "gelufast", "geluaccurate"), "gelu_tanh"),
    **dict.fromkeys(("silu", "swish"), "silu"),
    "quickgelu": "quick_gelu",
    "relu": "relu",
}
_TIMM_SIZES = {  # heads and width
    "tiny": (3, 192),
    "small": (6, 384),
    "base": (12, 768),
    "large": (16, 1024),
    "huge": (16, 1280),
    "giant": (16, 1408),
    "giant_dinov2": (24, 1536),
    "gigantic": (16, 1664),
}
_TIMM_POOLING: dict[str, Pooling] = {"token": "cls", "avg": "mean"}
# Variants that compute something else with the same tensors.
_TIMM_OTHERS = re.compile(r"_(rpn|relpos|srelpos|siglip|clip|mci|pe|pool)(_|$)")
# Arguments that we read, that the tensors show, or that matter only in training.
_TIMM_ARGUMENTS = re.compile(
    r"num_heads|global_pool|img_size|act_layer|mlp_layer|norm_layer|no_embed_class|depth|embed_dim|patch_size|in_chans"
    r"|num_classes|mlp_ratio|init_values|reg_tokens|class_token|qkv_bias|proj_bias|qk_norm|pre_norm|fc_norm|final_norm"
    r"|scale_(attn|mlp)_norm|pos_embed|dynamic_img_size|\w*drop\w*|weight_init|fix_init|pretrained\w*"
)
_TRANSFORMERS: dict[str, tuple[layouts.Layout, float, str]] = {  # with the default epsilon and activation
    "vit": (layouts.VIT, 1e-12, "gelu"),
    "dinov2": (layouts.DINOV2, 1e-6, "gelu"),
    "dinov2_with_registers": (layouts.DINOV2, 1e-6, "gelu"),
    "siglip": (layouts.SIGLIP, 1e-6, "gelu_pytorch_tanh"),
    "clip": (layouts.CLIP, 1e-5, "quick_gelu"),
}
_TOWER_DEFAULTS = {"hidden_size": 768, "num_hidden_layers": 12, "num_attention_heads": 12, "image_size": 224}


@dataclass(frozen=True)
class Stated:
    layout: layouts.Layout
    architecture: str
    origin: str  # a repository or a tag, by which a known model may be told
    heads: int | None
    by_name: tuple[int, int] | None  # the heads and width of the architecture, which its users may override by hand
    epsilon: float
    activation: Activation
    gate: Activation  # of SwiGLU
    pooling: Pooling | None
    input_size: int | None
    normalisation: Normalisation | None
    antialiases: bool  # when the table of positions is resized
    depth: int | None = None
    width: int | None = None


def read_config(folder: Path) -> Stated:
    config = read_json(folder / CONFIG)
    try:
        return _timm(config) if "architecture" in config else _transformers(config, _preprocessor(folder))
    except (TypeError, ValueError, AttributeError, KeyError) as error:
        raise ModelError(f"Its {CONFIG} or {PREPROCESSOR} has a value of the wrong kind ({error}).") from error


def _timm(config: dict[str, Any]) -> Stated:
    name, arguments = config["architecture"].partition(".")[0], config.get("model_args") or {}
    data = config.get("pretrained_cfg") or config  # older folders have it at the top
    if not re.match(r"(vit|deit3?)_", name) or _TIMM_OTHERS.search(name):
        raise ModelError(f"Its architecture is {name}. Of timm's networks, only the plain ViT is run.")
    for key, value in arguments.items():
        is_plain_layer = key not in ("mlp_layer", "norm_layer") or re.search(
            r"(?i)(layernorm|mlp|swiglupacked)$", str(value)
        )
        if value not in (None, False) and not (_TIMM_ARGUMENTS.fullmatch(key) and is_plain_layer):
            raise ModelError(f"Its model_args have {key} = {value!r}, which pathembed does not understand.")
    size = re.fullmatch(r"\w+?_([a-z]+)_patch\d+_(?:gap_)?(\d+|(?:reg4_)?dinov2)", name)
    sizes = size and _TIMM_SIZES.get("giant_dinov2" if size[1] == "giant" and "dinov2" in name else size[1])
    activation = _activation(arguments["act_layer"]) if arguments.get("act_layer") else None
    return Stated(
        layout=layouts.TIMM,
        architecture=name,
        origin=data.get("hf_hub_id") or data.get("tag") or "",
        heads=_whole(arguments.get("num_heads")),
        by_name=sizes or None,
        epsilon=1e-5 if arguments.get("norm_layer") else 1e-6,  # a norm that is named has its class's own
        activation=activation or "gelu",
        gate=activation or "silu",
        pooling=_TIMM_POOLING.get(
            arguments.get("global_pool", config.get("global_pool", "avg" if "_gap_" in name else "token"))
        ),
        input_size=_side((data.get("input_size") or [])[1:] or arguments.get("img_size")),
        normalisation=_normalisation(data.get("mean"), data.get("std")),
        antialiases=True,
        depth=_whole(arguments.get("depth")),
        width=_whole(arguments.get("embed_dim")),
    )


def _transformers(config: dict[str, Any], preprocessor: dict[str, Any]) -> Stated:
    kind = str(config.get("model_type", "not stated"))
    if (family := kind.removesuffix("_vision_model")) not in _TRANSFORMERS:
        raise ModelError(f"Its model_type is {kind}. Only {', '.join(_TRANSFORMERS)} and timm's ViT are run.")
    (layout, epsilon, activation), tower = _TRANSFORMERS[family], config
    if kind in ("siglip", "clip"):  # a nested config leaves out what equals the class's default
        tower = _TOWER_DEFAULTS | (config.get("vision_config") or {}) | (config.get("vision_config_dict") or {})
    is_cropped = preprocessor.get("do_center_crop", layout is not layouts.VIT and layout is not layouts.SIGLIP)
    return Stated(
        layout=layout,
        architecture=kind,
        origin=config.get("_name_or_path") or "",
        heads=_whole(tower.get("num_attention_heads")),
        by_name=None,
        epsilon=float(tower.get("layer_norm_eps", epsilon)),
        activation=_activation(tower.get("hidden_act", activation)),
        gate="silu",
        pooling="attention" if layout.pooling_head else "cls",
        input_size=_side(
            (is_cropped and preprocessor.get("crop_size")) or preprocessor.get("size") or tower.get("image_size")
        ),
        normalisation=_preprocessors_normalisation(preprocessor),
        antialiases=kind == "dinov2_with_registers" or bool(tower.get("num_register_tokens")),
        depth=_whole(tower.get("num_hidden_layers")),
        width=_whole(tower.get("hidden_size")),
    )


def _preprocessor(folder: Path) -> dict[str, Any]:
    if (folder / PREPROCESSOR).exists() or (folder / PREPROCESSOR).is_symlink():
        return read_json(folder / PREPROCESSOR)
    return dict(read_json(folder / PROCESSOR).get("image_processor") or {}) if (folder / PROCESSOR).exists() else {}


def _preprocessors_normalisation(preprocessor: dict[str, Any]) -> Normalisation | None:
    """For values in 0..1, whatever the preprocessor rescales them to."""
    given = preprocessor.get("image_mean"), preprocessor.get("image_std")
    if not (found := _normalisation(*(given if preprocessor.get("do_normalize", True) else (0, 1)))):
        return None
    top = 255 * float(preprocessor.get("rescale_factor", 1 / 255) if preprocessor.get("do_rescale", True) else 1)
    return _normalisation(*([each / round(top, 9) for each in colour] for colour in found))


def _normalisation(mean: Any, std: Any) -> Normalisation | None:
    if mean is None or std is None:
        return None
    (r, g, b), (sr, sg, sb) = (map(float, each if isinstance(each, list) else [each] * 3) for each in (mean, std))
    return (r, g, b), (sr, sg, sb)


def _side(size: Any) -> int | None:
    if isinstance(size, dict):
        size = [size[key] for key in ("height", "width", "shortest_edge") if size.get(key)]
    if isinstance(size, list) and len(set(size)) > 1:
        raise ModelError(f"Its input is {' x '.join(map(str, size))} pixels, and patches are square.")
    return _whole(size[0] if isinstance(size, list) and size else size or None)


def _whole(value: Any) -> int | None:
    if value is not None and (int(value) != value or value < 1):
        raise ValueError(f"{value!r} is not a positive whole number")
    return None if value is None else int(value)


def _activation(name: str) -> Activation:
    if not (found := _ACTIVATIONS.get(name.rpartition(".")[2].lower().replace("_", ""))):
        raise ModelError(f"Its activation is {name}. Only GELU, its tanh and quick forms, SiLU and ReLU are run.")
    return found
