"""transformers' config.json, and its image processor's settings."""

import logging
from typing import Any

from pathembed.model.errors import ModelError
from pathembed.model.networks.vit import layouts
from pathembed.model.networks.vit.known_models import Normalisation
from pathembed.model.networks.vit.stated import Stated, activation_named, normalisation_of, side_of, whole_number

log = logging.getLogger(__name__)

_FAMILIES: dict[str, tuple[layouts.Layout, float, str]] = {  # with the default epsilon and activation
    "vit": (layouts.VIT, 1e-12, "gelu"),
    "dinov2": (layouts.DINOV2, 1e-6, "gelu"),
    "dinov2_with_registers": (layouts.DINOV2, 1e-6, "gelu"),
    "siglip": (layouts.SIGLIP, 1e-6, "gelu_pytorch_tanh"),
    "clip": (layouts.CLIP, 1e-5, "quick_gelu"),
}
_TOWER_DEFAULTS = {"hidden_size": 768, "num_hidden_layers": 12, "num_attention_heads": 12, "image_size": 224}
_HIBOUS_CLASS = "Dinov2ModelWithRegisters"  # computes what dinov2_with_registers does


def stated_by_transformers(config: dict[str, Any], preprocessor: dict[str, Any]) -> Stated:
    kind = str(config.get("model_type", "not stated"))
    if (family := kind.removesuffix("_vision_model")) not in _FAMILIES:
        raise ModelError(f"Its model_type is {kind}. Only {', '.join(_FAMILIES)} and timm's ViT are run.")
    layout, epsilon, activation = _FAMILIES[family]
    tower = _vision_tower(config) if kind in ("siglip", "clip") else config
    if (code := (config.get("auto_map") or {}).get("AutoModel")) and not str(code).endswith(_HIBOUS_CLASS):
        log.warning("The model's own code, %s, is not run. Its weights are read as those of a plain %s", code, kind)
    resized, cropped = _sides(preprocessor, family)
    return Stated(
        layout=layout,
        architecture=kind,
        origin=config.get("_name_or_path") or "",
        depth=whole_number(tower.get("num_hidden_layers")),
        width=whole_number(tower.get("hidden_size")),
        heads=whole_number(tower.get("num_attention_heads")),
        epsilon=float(tower.get("layer_norm_eps", epsilon)),
        activation=activation_named(tower.get("hidden_act", activation)),
        pooling="attention" if layout.pooling_head else "cls",
        input_size=cropped or resized,
        crops=bool(cropped and resized and cropped < resized),
        table_size=side_of(tower.get("image_size")),
        normalisation=_normalisation(preprocessor),
        antialiases=kind == "dinov2_with_registers" or bool(tower.get("num_register_tokens")),
    )


def _vision_tower(config: dict[str, Any]) -> dict[str, Any]:
    """It leaves out what equals the class's default. The older vision_config_dict replaces vision_config whole."""
    older = config.get("vision_config_dict")
    return _TOWER_DEFAULTS | dict((config.get("vision_config") or {}) if older is None else older)


def _sides(preprocessor: dict[str, Any], family: str) -> tuple[int | None, int | None]:
    """After resizing, and after cropping."""
    kind = preprocessor.get("image_processor_type") or preprocessor.get("feature_extractor_type") or family
    crops = preprocessor.get("do_center_crop", not kind.lower().startswith(("vit", "siglip")))
    resizes = preprocessor.get("do_resize", True)
    return side_of(resizes and preprocessor.get("size")), side_of(crops and preprocessor.get("crop_size"))


def _normalisation(preprocessor: dict[str, Any]) -> Normalisation | None:
    """For values in 0..1, whatever the preprocessor rescales them to."""
    given = preprocessor.get("image_mean"), preprocessor.get("image_std")
    if not (found := normalisation_of(*(given if preprocessor.get("do_normalize", True) else (0, 1)))):
        return None
    top = 255 * float(preprocessor.get("rescale_factor", 1 / 255) if preprocessor.get("do_rescale", True) else 1)
    return normalisation_of(*([each / round(top, 9) for each in colour] for colour in found))
