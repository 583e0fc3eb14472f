"""A slide's place in an output folder: its name, what is finished, and the work in progress.

DIR/.pathembed/NAME/ holds

    record.json    whose name this is, where that slide was, and the key and size of each finished file
    overview       its thumbnail, tissue and ink, for the viewer
    KEY.npz        the chosen patches of an unfinished run
    KEY.vectors    its vectors so far, each followed by a CRC-32
"""

import contextlib
import fcntl
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pathembed.model.arrays import Vectors
from pathembed.pathology.slides.overview import Overview, packed_overview, read_overview
from pathembed.pathology.slides.tissue.patch_selection import Selection
from pathembed.pathology.slides.tissue.thumbnail import Thumbnail
from pathembed.pathology.whole_files import replace_whole

STATE_FOLDER = ".pathembed"
_VERSION = 1
_FINAL_NAMES = ("{}.h5", "{}.png", "stamp/{}.h5", "h5_files/{}.h5", "pt_files/{}.pt", "dicom/{}.001.dcm")
_BLOCK_BYTES = 8_000_000


class Recorded(NamedTuple):
    fingerprint: str
    location: str  # empty in folders of the first release
    plane: int
    warnings: list[str]


def recorded(out: Path, name: str) -> Recorded | None:
    if "fingerprint" not in (record := _read_record(out / STATE_FOLDER / name)):
        return None
    return Recorded(record["fingerprint"], record.get("location", ""), record.get("plane", 0), record["warnings"])


def overview_of(out: Path, name: str) -> Overview | None:
    return read_overview(out / STATE_FOLDER / name / "overview")


def is_preview(path: Path) -> bool:
    """Whether a file is a picture that a run left, and no slide."""
    return path.suffix == ".png" and path.name in _read_record(path.parent / STATE_FOLDER / path.stem).get("files", {})


def _read_record(folder: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError):
        record = json.loads((folder / "record.json").read_bytes())
        if isinstance(record, dict) and record.get("version") == _VERSION:
            return record
    return {}


@contextlib.contextmanager
def locked(path: Path) -> Iterator[BinaryIO]:
    with path.open("a+b") as file:
        with contextlib.suppress(OSError):  # some cluster file systems have no locks; files are still whole
            fcntl.flock(file, fcntl.LOCK_EX)
        yield file


def is_claimed(out: Path, name: str) -> bool:
    try:
        with (out / STATE_FOLDER / name / "lock").open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def owns(out: Path, name: str, identity: str) -> bool:
    return _read_record(out / STATE_FOLDER / name).get("identity") == identity


def files_of(out: Path, name: str, identity: str) -> list[str]:
    """The feature files that earlier runs made of this slide."""
    entries = _read_record(out / STATE_FOLDER / name).get("files", {}) if owns(out, name, identity) else {}
    return [path for path, entry in entries.items() if entry["kind"] != "preview" and (out / path).exists()]


@contextlib.contextmanager
def claim(out: Path, name: str, identity: str, fingerprint: str) -> Iterator["SlideFolder"]:
    """Waits for any other process at work on the name. One that belongs to another slide or file gets a suffix."""
    for candidate in (name, f"{name}-{identity[:8]}"):
        folder = out / STATE_FOLDER / candidate
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder / "lock"):
            record = _read_record(folder)
            is_ours = record.get("identity") == identity or record.get("fingerprint") == fingerprint
            taken = record or any((out / form.format(candidate)).exists() for form in _FINAL_NAMES)
            if is_ours or not taken or candidate != name:
                yield SlideFolder(out, candidate, record | {"identity": identity, "fingerprint": fingerprint})
                return


class SlideFolder:
    def __init__(self, out: Path, name: str, record: dict[str, Any]) -> None:
        self.out, self.name, self._folder = out, name, out / STATE_FOLDER / name
        self._record: dict[str, Any] = {"version": _VERSION, "files": {}, "patches": 0, "warnings": []} | record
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
        for path in set(earlier) - set(files):
            (self.out / path).unlink(missing_ok=True)
            del entries[path]
        self._save()

    def note(self, patches: int, warnings: list[str]) -> None:
        self._record |= {"patches": patches, "warnings": warnings}
        self._save()

    def note_source(self, location: str, plane: int) -> None:
        self._record |= {"location": location, "plane": plane}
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
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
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

    def vectors(self, key: str, dimensions: int) -> "VectorLog":
        return VectorLog(self._folder / f"{key}.vectors", dimensions)

    def _save(self) -> None:
        scratch = self._folder / f"{os.getpid()}-record.partial"
        scratch.write_text(json.dumps(self._record, indent=1))
        replace_whole(scratch, self._folder / "record.json")


class VectorLog:
    """Vectors on disk as they are made. After a crash, those before the first damaged one are kept."""

    def __init__(self, path: Path, dimensions: int) -> None:
        self.dimensions = dimensions
        self.places: NDArray[np.intp] | None = None  # of each row in the log, if they were made in another order
        self._path, self._row = path, np.dtype([("vector", "<f4", (dimensions,)), ("crc", "<u4")])
        path.touch()
        self.count = 0
        for row in (row for rows in self._rows(path.stat().st_size // self._row.itemsize) for row in rows):
            if zlib.crc32(row["vector"]) != row["crc"]:
                break
            self.count += 1

    def append(self, vectors: Vectors) -> None:
        rows = np.empty(len(vectors), self._row)
        rows["vector"], rows["crc"] = vectors, [zlib.crc32(each) for each in vectors]
        with self._path.open("r+b") as file:
            file.seek(self.count * self._row.itemsize)
            file.write(rows.tobytes())
        self.count += len(vectors)

    def blocks(self, rows: int | None = None) -> Iterator[Vectors]:
        return (np.ascontiguousarray(each["vector"]) for each in self._rows(self.count, rows))

    def _rows(self, count: int, step: int | None = None) -> Iterator[np.ndarray]:
        step = step or max(1, _BLOCK_BYTES // self._row.itemsize)
        for start in range(0, count, step):
            if self.places is None:
                yield np.fromfile(self._path, self._row, min(step, count - start), offset=start * self._row.itemsize)
            else:
                yield np.memmap(self._path, self._row, "r", shape=count)[self.places[start : start + step]]
