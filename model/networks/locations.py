"""Where this user last loaded some weights from, so that features that name their hash can find them again.

It is in the user's cache, and not beside the features: those are passed on, and a SavedModel is a program.
"""

import contextlib
import dataclasses
import json
import os
import re
import threading
from pathlib import Path

from pathembed.model.errors import ModelError
from pathembed.model.networks.weights import local_path, resolved
from pathembed.model.options import DEFAULT_MODEL, ModelOptions, VitChoices

_VERSION = 1


def remember_location(sha256: str, options: ModelOptions) -> None:
    if (location := resolved(options.model)) == DEFAULT_MODEL:
        return
    if "://" not in location:
        location = str(local_path(location))
    path = _path(sha256, options)
    scratch = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}.partial")
    with contextlib.suppress(OSError):
        options.cache_folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.parent.mkdir(exist_ok=True)
        try:
            scratch.write_text(json.dumps({"version": _VERSION, "model": location, **dataclasses.asdict(options.vit)}))
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def remembered_location(sha256: str, options: ModelOptions) -> ModelOptions | None:
    """The options, with that model and its ViT choices."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, ModelError):
        if re.fullmatch(r"[0-9a-f]{64}", sha256):
            saved = json.loads(_path(sha256, options).read_bytes())
            if saved["version"] == _VERSION and ("://" in saved["model"] or Path(saved["model"]).exists()):
                vit = VitChoices.parse(saved["pooling"], saved["heads"], saved["mean"], saved["std"])
                return dataclasses.replace(options, model=saved["model"], vit=vit)
    return None


def _path(sha256: str, options: ModelOptions) -> Path:
    return options.cache_folder / "locations" / f"{sha256}.json"
