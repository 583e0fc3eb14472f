"""Reads a folder's JSON files."""

import os
from pathlib import Path
from typing import Any

from pathembed.model.errors import ModelError
from pathembed.model.networks.vit.stated import Stated
from pathembed.model.networks.vit.tensors import read_json
from pathembed.model.networks.vit.timm_config import stated_by_timm
from pathembed.model.networks.vit.transformers_config import stated_by_transformers

CONFIG, PREPROCESSOR, PROCESSOR = "config.json", "preprocessor_config.json", "processor_config.json"


def read_config(folder: Path) -> Stated:
    config = read_json(folder / CONFIG)
    try:
        if "architecture" in config:
            return stated_by_timm(config)
        return stated_by_transformers(config, _preprocessor(folder))
    except (TypeError, ValueError, AttributeError, KeyError, ArithmeticError) as error:
        raise ModelError(f"Its {CONFIG} or {PREPROCESSOR} has a value of the wrong kind ({error}).") from error


def _preprocessor(folder: Path) -> dict[str, Any]:
    """Where there are two, transformers takes the nested one."""
    processor, preprocessor = folder / PROCESSOR, folder / PREPROCESSOR
    if os.path.lexists(processor) and (nested := read_json(processor).get("image_processor")):
        return dict(nested)
    return read_json(preprocessor) if os.path.lexists(preprocessor) else {}
