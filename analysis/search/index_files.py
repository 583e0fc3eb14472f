"""The index on disk. It is a cache: a file that is damaged, stale or of another version counts as absent.

DIR/.pathembed/.search/ holds

    quantiser.npz   the centroids, what made the vectors, and the files that they were drawn from
    KEY.codes.npz   one feature file's codes, with its path, size and time
"""

import contextlib
import io
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pathembed.analysis.errors import Warnings
from pathembed.analysis.provenance import Provenance
from pathembed.analysis.search.patches import Patches
from pathembed.analysis.search.quantiser import FAISS_VERSION, Codes, Quantiser
from pathembed.pathology.digest import digest
from pathembed.pathology.errors import PathologyError
from pathembed.pathology.features.rows import Stamp
from pathembed.pathology.slides.outputs.output_folder import STATE_FOLDER
from pathembed.pathology.whole_files import locked, write_whole

_VERSION = [1, FAISS_VERSION]  # faiss does not promise to keep the layout of its codes


class IndexFiles:
    def __init__(self, out: Path, warnings: Warnings) -> None:
        self._out, self._warnings = out, warnings
        self.folder = out / STATE_FOLDER / ".search"
        self.is_writable = False
        self._unsaved: tuple[dict[str, Any], list[Any]] | None = None  # a quantiser that could not be written

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Waits for another process that is indexing, whose work is then there to be read."""
        with contextlib.ExitStack() as held:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                held.enter_context(locked(self.folder / "lock"))
                for path in self.folder.glob(".*.partial"):
                    path.unlink(missing_ok=True)
                self.is_writable = True
            except OSError as error:
                self._give_up(f"{self.folder} cannot be written to: {error.strerror}.")
            yield

    def version_key(self, patches: Patches) -> str:
        """Differs once the file is replaced, when its vectors may be nothing like the old ones."""
        return digest(self._path_of(patches), *patches.stamp)[:32]

    def quantiser(self, provenance: Provenance) -> tuple[Quantiser, set[str]] | None:
        """And the version keys of the files that it was trained on."""
        header, arrays = self._unsaved or _read(self.folder / "quantiser.npz", "rotation", "centroids")
        return (Quantiser(*arrays), set(header["trained_on"])) if header.get("of") == _made_by(provenance) else None

    def save_quantiser(self, quantiser: Quantiser, provenance: Provenance, trained_on: list[Patches]) -> None:
        header = {"of": _made_by(provenance), "trained_on": list(map(self.version_key, trained_on))}
        self._write("quantiser.npz", header, rotation=quantiser.rotation, centroids=quantiser.centroids)
        self._unsaved = None if self.is_writable else (header, [quantiser.rotation, quantiser.centroids])

    def codes(self, patches: Patches, quantiser: Quantiser) -> Codes | None:
        header, arrays = _read(self.folder / self._codes_name(patches), "codes")
        is_current = header.items() >= self._about(patches, quantiser).items()
        return arrays[0] if is_current and len(arrays[0]) == patches.entry.rows else None

    def save_codes(self, patches: Patches, quantiser: Quantiser, codes: Codes) -> None:
        self._write(self._codes_name(patches), self._about(patches, quantiser), codes=codes)

    def prune(self, in_use: list[Patches]) -> None:
        """Keeps the codes of files that are intact, and only are not part of this search."""
        names = set(map(self._codes_name, in_use))
        with contextlib.suppress(OSError):
            for path in (each for each in self.folder.glob("*.codes.npz") if each.name not in names):
                header, _ = _read(path)
                if not header or list(Stamp.of(self._out / header["path"])) != header["stamp"]:
                    path.unlink(missing_ok=True)

    def _codes_name(self, patches: Patches) -> str:
        return f"{digest(self._path_of(patches))[:32]}.codes.npz"

    def _path_of(self, patches: Patches) -> str:
        """The same when the folder is moved or mounted elsewhere."""
        return os.path.relpath(patches.entry.path, self._out)

    def _about(self, patches: Patches, quantiser: Quantiser) -> dict[str, Any]:
        return {"path": self._path_of(patches), "stamp": list(patches.stamp), "quantiser": quantiser.id}

    def _write(self, name: str, header: dict[str, Any], **arrays: Any) -> None:
        if self.is_writable:
            np.savez(data := io.BytesIO(), header=json.dumps(header | {"version": _VERSION}), **arrays)
            try:
                write_whole(self.folder / name, data.getvalue())
            except PathologyError as error:
                self._give_up(str(error))

    def _give_up(self, cause: str) -> None:
        self.is_writable = False
        self._warnings.add(f"The search index cannot be kept up to date, which costs time and nothing else. {cause}")


def _made_by(provenance: Provenance) -> list[object]:
    return [provenance.dimensions, provenance.model_sha256 or provenance.model, provenance.icc]


def _read(path: Path, *names: str) -> tuple[dict[str, Any], list[Any]]:
    """Reading a member of the zip checks its CRC."""
    # Damage raises errors of zipfile, NumPy's header parser and JSON, which have no common base.
    with contextlib.suppress(Exception), path.open("rb") as file, np.load(file) as saved:
        if (header := json.loads(str(saved["header"])))["version"] == _VERSION:
            return header, [saved[name] for name in names]
    return {}, []
