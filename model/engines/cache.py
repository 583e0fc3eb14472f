"""Translated models on disk, so that a later start needs no TensorFlow.

An entry is OpenVINO's file of weights, with a zip of the rest appended. It is never trusted: its checksums are
verified, and its engine must reproduce the TensorFlow vectors stored with it. Whatever goes wrong here costs time and
nothing else.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import json
import logging
import os
import sys
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path
from typing import IO

import numpy as np
import openvino as ov

from pathembed.model.engines import cpu
from pathembed.model.engines.agreement import Agreement, Checked, CheckResult, Reference, bound_for, check, worst
from pathembed.model.engines.cache_folder import clear_partial_folders, make_room, partial_folder
from pathembed.model.engines.openvino_engine import OpenVinoEngine
from pathembed.model.engines.trial_patches import TrialPatches
from pathembed.model.graph.openvino_model import MappedModel, weight_bytes
from pathembed.model.options import ModelOptions
from pathembed.model.scratch_arrays import Scratch

log = logging.getLogger(__name__)

_PIECE_BYTES = 1 << 20
_RECHECKED_PATCHES = 2  # if a call takes several. All were checked when the entry was made


class ModelCache:
    """The entry for one set of weights and options, on this CPU and with these libraries."""

    def __init__(self, weights_sha256: str, options: ModelOptions) -> None:
        libraries = ("tensorflow", "tensorflow-cpu", "openvino", "numpy")
        # Without bfloat16, `auto` is float32, and a run that continues in float32 can use its entry.
        precision = "float32" if options.precision == "auto" and not cpu.has_bfloat16() else options.precision
        key = hashlib.sha256(repr([weights_sha256, precision, cpu.identity(), *map(_version, libraries)]).encode())
        key.update(options.calibration_sha256.encode())
        for source in sorted(Path(__file__).parents[1].rglob("*.py")):  # the translator has no other version
            key.update(source.read_bytes())
        self._key, self._is_named = key.hexdigest(), options.precision != "auto"
        self._path = options.cache_folder / f"{self._key}.model"

    def load(self, trial: TrialPatches) -> Checked | None:
        try:
            clear_partial_folders(self._path.parent)
            with self._path.open("rb") as file, zipfile.ZipFile(file) as entry:  # reading a member checks its CRC
                if entry.comment.decode() != self._key:
                    raise ValueError("it was made for another model")
                model = _read_model(file, entry)
                precision, tissue, extremes = json.loads(entry.read("check.json"))
                reference = Reference(trial, np.load(io.BytesIO(entry.read("reference.npy"))))
                engine = OpenVinoEngine(model, precision)
            stored_result = CheckResult(Agreement(*tissue), Agreement(*extremes))
            agreement = worst([check(engine, reference, min(_RECHECKED_PATCHES, engine.batch_size)), stored_result])
            if not agreement.meets(bound_for(precision, self._is_named)):
                raise ValueError(f"it no longer agrees with TensorFlow: {agreement}")
        except FileNotFoundError, NotADirectoryError:
            return None
        except Exception as error:
            log.warning("The cached model %s cannot be used, and will be made again: %s", self._path, error)
            return None
        log.info("OpenVINO in %s, from the cache, against TensorFlow in float32: %s", engine.precision, agreement)
        with contextlib.suppress(OSError):  # it is read-only, or has been evicted meanwhile
            os.utime(self._path)
        return Checked(engine, agreement)

    def new_entry(self) -> NewEntry:
        return NewEntry(self._path, self._key)


class NewEntry(contextlib.ExitStack):
    """A model is written before it is compiled: OpenVINO keeps all that it writes in memory until it is done."""

    def __init__(self, path: Path, key: str) -> None:
        super().__init__()
        self._path, self._key = path, key
        self._written: Path | Exception = RuntimeError("no model was written")

    def write(self, model: ov.Model) -> None:
        """In place of the one before."""
        self.close()
        try:
            (folder := self._path.parent).mkdir(mode=0o700, parents=True, exist_ok=True)
            make_room(folder, weight_bytes(model))
            self._written = self.enter_context(partial_folder(folder))
            ov.save_model(model, self._written / "model.xml", compress_to_fp16=False)
        except (OSError, RuntimeError) as error:
            self._written = error.with_traceback(None)
            self.close()

    def keep(self, checked: Checked, reference: Reference) -> None:
        """`checked` is of the model that was written last."""
        try:
            if isinstance(scratch := self._written, Exception):
                raise scratch
            np.save(scratch / "reference.npy", reference.vectors)
            with (scratch / "model.bin").open("r+b") as file:
                checksum = functools.reduce(lambda crc, piece: zlib.crc32(piece, crc), _pieces(file), 0)
                weights = {"bytes": file.tell(), "crc32": checksum}
                with zipfile.ZipFile(file, "w", strict_timestamps=False) as entry:
                    entry.comment = self._key.encode()
                    entry.writestr("weights.json", json.dumps(weights))
                    entry.writestr("check.json", json.dumps([checked.engine.precision, *astuple(checked.agreement)]))
                    for member in ("model.xml", "reference.npy"):
                        entry.write(scratch / member, member)
            (scratch / "model.bin").replace(self._path)
            make_room(self._path.parent, 0)  # others may have stored meanwhile
        except (OSError, RuntimeError) as error:
            log.warning("The model could not be cached, so the next start will be as slow. Set --cache-dir: %s", error)


def _read_model(file: IO[bytes], entry: zipfile.ZipFile) -> MappedModel:
    """From a copy of the weights, so that nothing that later happens to the entry can reach a running engine."""
    stated, xml = json.loads(entry.read("weights.json")), entry.read("model.xml")
    file.seek(0)
    with Scratch() as scratch:
        weights = scratch.join(_pieces(file, stated["bytes"]), stated["bytes"])
    if zlib.crc32(weights.data) != stated["crc32"]:
        raise ValueError("its weights have changed")
    return MappedModel(ov.Core().read_model(xml, ov.Tensor(weights, shared_memory=True)), [weights])


def _pieces(file: IO[bytes], size: int = sys.maxsize) -> Iterator[bytes]:
    while piece := file.read(min(_PIECE_BYTES, size - file.tell())):
        yield piece


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return "absent"
