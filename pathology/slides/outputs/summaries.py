"""Each slide's outcome, and the table of them that a run leaves in its output folder."""

import contextlib
import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, cast

from pathembed.pathology.tables.write_table import as_csv
from pathembed.pathology.whole_files import write_whole

Status = Literal["done", "skipped", "failed"]

_HEADING = ["name", "source", "status", "patches", "seconds", "note"]


@dataclass(frozen=True)
class Outcome:
    name: str
    location: str
    status: Status
    patches: int = 0
    seconds: float = 0
    note: str = ""  # the reason for a failure, or warnings


def save_summary(outcomes: Sequence[Outcome], path: Path) -> None:
    """It is ours to replace only if it has our heading."""
    if path.exists() and not path.read_bytes().startswith(",".join(_HEADING).encode("utf-8-sig")):
        path = path.with_name(f"pathembed-{path.name}")
    rows = ([e.name, e.location, e.status, str(e.patches), f"{e.seconds:.1f}", e.note] for e in outcomes)
    write_whole(path, as_csv([_HEADING, *rows]))


def read_summaries(out: Path) -> dict[str, Outcome]:
    """The latest outcome of each slide, by name. A table that is not ours, or no longer, is passed over."""
    outcomes = {}
    for path in sorted(filter(Path.is_file, out.glob("*summary*.csv")), key=lambda each: each.stat().st_mtime):
        with contextlib.suppress(OSError, ValueError, csv.Error), path.open(encoding="utf-8-sig", newline="") as file:
            if next(rows := csv.reader(file), None) == _HEADING:
                for name, source, status, patches, seconds, note in (map(_as_written, row) for row in rows):
                    outcomes[name] = Outcome(name, source, cast(Status, status), int(patches), float(seconds), note)
    return outcomes


def _as_written(cell: str) -> str:
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell
