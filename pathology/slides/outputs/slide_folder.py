"""A run's hold on a slide's name in an output folder: what is finished, and the work in progress."""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pathembed.pathology.features.vector_log import VectorLog
from pathembed.pathology.slides.outputs.output_folder import RECORD_VERSION, STATE_FOLDER, read_record
from pathembed.pathology.slides.outputs.overview import packed_overview
from pathembed.pathology.slides.tissue.patch_selection import Selection
from pathembed.pathology.slides.tissue.thumbnail import Thumbnail
from pathembed.pathology.whole_files import locked, replace_whole

_FINAL_NAMES = ("{}.h5", "{}.png", "stamp/{}.h5", "h5_files/{}.h5", "pt_files/{}.pt", "dicom/{}.001.dcm")


@contextlib.contextmanager
def claim(out: Path, name: str, identity: str, fingerprint: str) -> Iterator[SlideFolder]:
    """Waits for any other process at work on the name. One that belongs to another slide or file gets a suffix."""
    for candidate in (name, f"{name}-{identity[:8]}"):
        folder = out / STATE_FOLDER / candidate
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder / "lock"):
            record = read_record(folder)
            is_ours = record.get("identity") == identity or record.get("fingerprint") == fingerprint
            if is_ours or candidate != name or not _is_taken(out, candidate, record):
                yield SlideFolder(out, candidate, record | {"identity": identity}, fingerprint)
                return


def _is_taken(out: Path, name: str, record: dict[str, Any]) -> bool:
    """A slide that failed before it had a vector keeps no name, so that its converted copy can have it."""
    is_begun = bool(record) and any((out / STATE_FOLDER / name).glob("*.vectors"))
    return bool(record.get("files")) or is_begun or any((out / form.format(name)).exists() for form in _FINAL_NAMES)


class SlideFolder:
    def __init__(self, out: Path, name: str, record: dict[str, Any], fingerprint: str) -> None:
        self.out, self.name, self._folder, self._fingerprint = out, name, out / STATE_FOLDER / name, fingerprint
        self._record: dict[str, Any] = {"version": RECORD_VERSION, "files": {}, "patches": 0, "warnings": []} | record
        if not self._record["files"]:  # else it stays that of the files' slide, until they are replaced
            self._record["fingerprint"] = fingerprint
        self._save()

    @property
    def patches(self) -> int:
        return int(self._record["patches"])

    @property
    def warnings(self) -> list[str]:
        return list(self._record["warnings"])

    def finished(self, key: str, kind: str) -> list[Path]:
        """The files of this kind, if they were made with this key and are all still whole."""
        entries = {self.out / path: entry for path, entry in self._record["files"].items() if entry["kind"] == kind}
        whole = all(
            e["key"] == key and path.is_file() and path.stat().st_size == e["size"] for path, e in entries.items()
        )
        return list(entries) if whole else []

    def has_work(self, key: str) -> bool:
        """Tell whether any finished file, or an interrupted run, has this key."""
        has_file = any(entry["key"] == key for entry in self._record["files"].values())
        return has_file or (self._folder / f"{key}.npz").exists()

    def outdated(self, key: str) -> list[str]:
        return [
            path for path, entry in self._record["files"].items() if entry["key"] != key and (self.out / path).exists()
        ]

    def scratch(self, index: int) -> Path:
        return self._folder / f"{os.getpid()}-{index}.partial"

    def publish(self, key: str, kind: str, files: dict[str, Path]) -> None:
        """Gives whole files their final names, in place of this kind's earlier ones."""
        entries = self._record["files"]
        earlier = [path for path, entry in entries.items() if entry["kind"] == kind]
        entries |= {path: {"kind": kind, "key": "", "size": 0} for path in [*earlier, *files]}
        self._save()
        for path, scratch in files.items():
            entries[path] = {"kind": kind, "key": key, "size": scratch.stat().st_size}
            (self.out / path).parent.mkdir(exist_ok=True)
            replace_whole(scratch, self.out / path)
        self._record["fingerprint"] = self._fingerprint
        for path in set(earlier) - set(files):
            (self.out / path).unlink(missing_ok=True)
            del entries[path]
        self._save()

    def note(self, patches: int, warnings: list[str]) -> None:
        self._record |= {"patches": patches, "warnings": warnings}
        self._save()

    def note_source(self, location: str, plane: int) -> None:
        self._record |= {"location": location, "plane": plane, "fingerprint": self._fingerprint}
        self._save()

    def keep_overview(self, selection: Selection) -> None:
        self.scratch(0).write_bytes(packed_overview(selection))
        self.scratch(0).replace(self._folder / "overview")

    def clear(self, but_key: str | None = None) -> None:
        for path in self._folder.iterdir():
            if path.suffix in (".partial", ".npz", ".vectors") and path.stem != but_key:
                path.unlink(missing_ok=True)

    def load_selection(self, key: str) -> Selection | None:
        try:
            with (self._folder / f"{key}.npz").open("rb") as file, np.load(file) as saved:
                thumbnail = Thumbnail(saved["pixels"], tuple(saved["downsample"]))
                warnings = tuple(saved["warnings"].tolist())
                return Selection(saved["origins"], thumbnail, saved["mask"], saved["ink"], warnings)
        except OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile:
            return None

    def save_selection(self, key: str, selection: Selection) -> None:
        (self._folder / f"{key}.vectors").unlink(missing_ok=True)
        with self.scratch(0).open("wb") as file:
            np.savez(
                file,
                origins=selection.origins,
                pixels=selection.thumbnail.pixels,
                downsample=selection.thumbnail.downsample,
                mask=selection.mask,
                ink=selection.ink,
                warnings=np.array(selection.warnings, str),
            )
        replace_whole(self.scratch(0), self._folder / f"{key}.npz")

    def vectors(self, key: str, dimensions: int) -> VectorLog:
        return VectorLog(self._folder / f"{key}.vectors", dimensions)

    def _save(self) -> None:
        scratch = self._folder / f"{os.getpid()}-record.partial"
        scratch.write_text(json.dumps(self._record, indent=1))
        replace_whole(scratch, self._folder / "record.json")
