"""A cohort's progress: a bar on a terminal, plain lines in a log."""

import contextlib
import datetime
import logging
import sys
import time
from collections.abc import Iterator

from rich import progress as bars
from rich.console import Console

from pathembed.pathology.slides.look_ahead import TimedProgress
from pathembed.pathology.slides.outputs.summaries import Outcome

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 30


class Display:
    def __init__(self, slides: int, bar: bars.Progress | None) -> None:
        self._slides, self._ended, self._began, self._bar = slides, 0, time.monotonic(), bar
        if bar:
            self._cohort = bar.add_task("slides", total=slides, pace="", visible=slides > 1)
            self._slide: bars.TaskID | None = None

    def begin(self, name: str, first_step: str = "finding tissue") -> TimedProgress:
        first: tuple[float, int] | None = None
        last_line = -float("inf")
        if self._bar:
            self._slide = self._bar.add_task(name[:40], total=None, pace=first_step)

        def update(done: int, total: int, now: float) -> None:
            nonlocal first, last_line
            if not first and done:
                log.info("%s: resuming after %d of %d patches", name, done, total)
            first = first or (now, done)
            rate = (done - first[1]) / max(now - first[0], 1e-9)
            pace = f"{rate:.1f} patches/s, {_left(total - done, rate)}" if rate else ""
            if self._bar and self._slide is not None:
                self._bar.update(self._slide, completed=done, total=total, pace=pace)
            elif rate and now - last_line > _SECONDS_BETWEEN_LINES:
                log.info("%s: %d of %d patches, %s", name, done, total, pace)
                last_line = now

        return update

    def end(self, outcome: Outcome) -> None:
        self._ended += 1
        log.info("Slide %d of %d, %s: %s %s", self._ended, self._slides, outcome.name, outcome.status, outcome.note)
        if self._bar:
            pace = _left(self._slides - self._ended, self._ended / (time.monotonic() - self._began))
            self._bar.update(self._cohort, completed=self._ended, pace=pace)
            if self._slide is not None:
                self._bar.remove_task(self._slide)
                self._slide = None


@contextlib.contextmanager
def progress_display(slides: int) -> Iterator[Display]:
    if not sys.stderr.isatty():
        yield Display(slides, None)
        return
    name, pace = (bars.TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[pace]}"))
    with bars.Progress(
        name, bars.BarColumn(24), bars.MofNCompleteColumn(), pace, console=Console(stderr=True), transient=True
    ) as bar:
        yield Display(slides, bar)


def _left(remaining: int, rate: float) -> str:
    return f"{datetime.timedelta(seconds=round(remaining / rate))} left"
