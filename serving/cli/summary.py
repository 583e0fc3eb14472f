"""A cohort's outcomes, as a table on the terminal and in the output folder."""

import csv
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from pathembed.pathology.slides.cohort import Outcome
from pathembed.serving.cli.terminal import showable


def print_summary(outcomes: Sequence[Outcome], out: Path) -> None:
    width = max([len("slide"), *(len(each.name) for each in outcomes)])
    print(f"{'slide':<{width}}  status   patches  seconds  note")
    for each in outcomes:
        print(
            showable(
                f"{each.name:<{width}}  {each.status:<7}  {each.patches:7}  {each.seconds:7.1f}  {each.note}".rstrip()
            )
        )
    counts = Counter(each.status for each in outcomes)
    print(
        showable(f"{counts['done']} done, {counts['skipped']} skipped, {counts['failed']} failed; files are in {out}")
    )


def save_summary(outcomes: Sequence[Outcome], path: Path) -> None:
    """It is ours to replace only if it has our heading."""
    heading = ["name", "source", "status", "patches", "seconds", "note"]
    if path.exists() and not path.read_bytes().startswith(",".join(heading).encode("utf-8-sig")):
        path = path.with_name(f"pathembed-{path.name}")
    scratch = path.with_name(f".{path.name}.{os.getpid()}")
    with scratch.open("w", encoding="utf-8-sig", newline="") as file:
        rows = [
            [each.name, each.location, each.status, each.patches, f"{each.seconds:.1f}", each.note] for each in outcomes
        ]
        csv.writer(file).writerows([heading, *([_as_text(str(cell)) for cell in row] for row in rows)])
    scratch.replace(path)


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + showable(cell)
