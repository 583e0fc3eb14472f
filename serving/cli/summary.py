"""A cohort's outcomes, as a table on the terminal."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from pathembed.pathology.file_names import showable
from pathembed.pathology.slides.summaries import Outcome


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
