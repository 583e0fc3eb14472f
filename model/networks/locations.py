"""Remembers where this user loaded a model from, so that feature files that name its hash can find it again.

A SavedModel is a program, so only the user may choose one. That is why the location is kept in the user's cache and
not beside the feature files, which are passed around.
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

_VERSION = 2


def remember_location(sha256: str, options: ModelOptions) -> None:
    """Note that the model which `options` name has this hash. An unwritable cache is no error."""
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
            scratch.touch(mode=0o600)
            scratch.write_text(json.dumps({"version": _VERSION, "model": location, **dataclasses.asdict(options.vit)}))
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def remembered_location(sha256: str, options: ModelOptions) -> ModelOptions | None:
    """Return `options` with the model and ViT choices that had this hash, or None if this user has loaded none.

    The location may hold another model by now, so the options also require the hash before anything is run.
    """
    if not re.fullmatch(r"[0-9a-f]{64}", sha256):
        return None
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, ModelError):
        with _path(sha256, options).open("rb") as file:
            if os.fstat(file.fileno()).st_uid != os.geteuid():  # Several users may share one --cache-dir.
                return None
            saved = json.load(file)
        if _can_be_loaded(saved["model"], saved["version"]):
            vit = VitChoices.parse(saved["pooling"], saved["heads"], saved["mean"], saved["std"])
            return dataclasses.replace(options, model=saved["model"], vit=vit, required_sha256=sha256)
    return None


def _can_be_loaded(location: str, version: int) -> bool:
    if version not in (1, _VERSION):
        return False
    if location.startswith("hf://"):
        return version == _VERSION  # A repository in version 1 may be the choice of a feature file.
    return "://" in location or Path(location).exists()


def _path(sha256: str, options: ModelOptions) -> Path:
    return options.cache_folder / "locations" / f"{sha256}.json"
