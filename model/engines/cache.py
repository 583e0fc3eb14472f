"""Translated models on disk, so that a later start needs no TensorFlow.

An entry is never trusted: its checksums are verified, and its engine must reproduce the TensorFlow vectors stored with
it. Whatever goes wrong here costs time and nothing else.
"""

import hashlib
import importlib.metadata
import io
import json
import logging
import os
import tempfile
import zipfile
from dataclasses import astuple
from pathlib import Path

import numpy as np
import openvino as ov

from pathembed.model.arrays import Patches, Vectors
from pathembed.model.engines import cpu
from pathembed.model.engines.agreement import Agreement, Checked, bound_for, check, worst
from pathembed.model.engines.openvino_engine import OpenVinoEngine
from pathembed.model.options import ModelOptions

log = logging.getLogger(__name__)

_KEPT_ENTRIES = 8
_RECHECKED_PATCHES = 2  # all were checked when the entry was made


class ModelCache:
    """The entry for one set of weights and options, on this CPU and with these libraries."""

    def __init__(self, weights_sha256: str, options: ModelOptions) -> None:
        libraries = ("tensorflow", "tensorflow-cpu", "openvino", "numpy", *["nncf"] * (options.precision == "int8"))
        key = hashlib.sha256(
            repr([weights_sha256, options.precision, cpu.identity(), *map(_version, libraries)]).encode()
        )
        key.update(options.calibration_sha256.encode())
        for source in sorted(Path(__file__).parents[1].rglob("*.py")):  # the translator has no other version
            key.update(source.read_bytes())
        self._key, self._is_named = key.hexdigest(), options.precision != "auto"
        self._path = (options.cache_dir or _default_directory()) / f"{self._key}.model"

    def load(self, patches: Patches) -> Checked | None:
        try:
            with zipfile.ZipFile(self._path) as entry:  # reading a member checks its CRC
                if entry.comment.decode() != self._key:
                    raise ValueError("it was made for another model")
                model = ov.Core().read_model(entry.read("model.xml"), entry.read("model.bin"))
                precision, *figures = json.loads(entry.read("check.json"))
                engine, reference = OpenVinoEngine(model, precision), np.load(io.BytesIO(entry.read("reference.npy")))
            agreement = worst([check(engine, patches[:_RECHECKED_PATCHES], reference), Agreement(*figures)])
            if not agreement.meets(bound_for(precision, self._is_named)):
                raise ValueError(f"it no longer agrees with TensorFlow: {agreement}")
        except (FileNotFoundError, NotADirectoryError):
            return None
        except Exception as error:
            log.warning("The cached model %s cannot be used, and will be made again: %s", self._path, error)
            return None
        log.info("OpenVINO in %s, from the cache, against TensorFlow in float32: %s", engine.precision, agreement)
        if os.access(self._path, os.W_OK):
            self._path.touch()
        return Checked(engine, agreement)

    def store(self, model: ov.Model, checked: Checked, reference: Vectors) -> None:
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix="partial-", dir=self._path.parent) as name:
                scratch = Path(name)
                ov.save_model(model, scratch / "model.xml", compress_to_fp16=False)
                np.save(scratch / "reference.npy", reference)
                with zipfile.ZipFile(scratch / "entry", "w", strict_timestamps=False) as entry:
                    entry.comment = self._key.encode()
                    entry.writestr("check.json", json.dumps([checked.engine.precision, *astuple(checked.agreement)]))
                    for member in ("model.xml", "model.bin", "reference.npy"):
                        entry.write(scratch / member, member)
                (scratch / "entry").replace(self._path)
            self._evict()
        except (OSError, RuntimeError) as error:
            log.warning("The model could not be cached, so the next start will be as slow. Set --cache-dir: %s", error)

    def _evict(self) -> None:
        entries = sorted(self._path.parent.glob("[0-9a-f]" * 64 + ".model"), key=lambda each: each.stat().st_mtime)
        for old in entries[:-_KEPT_ENTRIES]:
            old.unlink(missing_ok=True)


def _default_directory() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "pathembed")  # noqa: PTH111  (never raises)


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return "absent"
