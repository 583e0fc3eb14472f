"""What an output folder records of each slide, for those who only read it.

DIR/.pathembed/NAME/ holds

    record.json    whose name this is, where that slide was, and the key and size of each finished file
    lock           held by the process that is at work on the slide
    overview       its thumbnail, tissue and ink, for the viewer
    KEY.npz        the chosen patches of an unfinished run
    KEY.vectors    its vectors so far, each followed by a CRC-32
"""

import contextlib
import fcntl
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pathembed.pathology.slides.outputs.overview import Overview, read_overview
from pathembed.pathology.storage.paths import is_outward

STATE_FOLDER = ".pathembed"
RECORD_VERSION = 1


class Recorded(NamedTuple):
    fingerprint: str
    location: str  # empty in folders of the first release
    plane: int
    warnings: list[str]


def recorded(out: Path, name: str) -> Recorded | None:
    if "fingerprint" not in (record := read_record(out / STATE_FOLDER / name)):
        return None
    return Recorded(record["fingerprint"], record.get("location", ""), record.get("plane", 0), record["warnings"])


def overview_of(out: Path, name: str) -> Overview | None:
    return read_overview(out / STATE_FOLDER / name / "overview")


def is_preview(path: Path) -> bool:
    """Whether a file is a picture that a run left, and no slide."""
    return path.suffix == ".png" and path.name in read_record(path.parent / STATE_FOLDER / path.stem).get("files", {})


def read_record(folder: Path) -> dict[str, Any]:
    """Return a slide's record.json, or an empty record if it is missing or damaged.

    A later run deletes the files that a record lists, so any path that leads out of the output folder is dropped.
    """
    with contextlib.suppress(OSError, ValueError, AttributeError):
        record = json.loads((folder / "record.json").read_bytes())
        if isinstance(record, dict) and record.get("version") == RECORD_VERSION:
            files = {path: entry for path, entry in record.get("files", {}).items() if not is_outward(path)}
            return record | {"files": files}
    return {}


def is_claimed(out: Path, name: str) -> bool:
    try:
        with (out / STATE_FOLDER / name / "lock").open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def owns(out: Path, name: str, identity: str) -> bool:
    return read_record(out / STATE_FOLDER / name).get("identity") == identity


def files_of(out: Path, name: str, identity: str) -> list[str]:
    """The feature files that earlier runs made of this slide."""
    entries = read_record(out / STATE_FOLDER / name).get("files", {}) if owns(out, name, identity) else {}
    return [path for path, entry in entries.items() if entry["kind"] != "preview" and (out / path).exists()]


def finished_feature_files(out: Path) -> Iterator[Path]:
    """Yield one feature file for each slide that a run has finished in the folder: its HDF5 if it has any."""
    for folder in sorted((out / STATE_FOLDER).glob("*/")):
        paths = [path for path in read_record(folder).get("files", {}) if path.endswith((".h5", ".dcm"))]
        if paths:
            yield out / min(paths, key=lambda path: (not path.endswith(".h5"), len(path), path))
