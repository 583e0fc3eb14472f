"""Slides one after another, where each is opened and its tissue found while the one before is encoded.

A slide runs in a thread of its own, and is held back at its first report of patches until the one before has all of its
vectors. That one's files are then written while this one is encoded. At most two slides are open.
"""

import dataclasses
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence

from pathembed.pathology.slides.cohort import Cohort
from pathembed.pathology.slides.inputs.reference import Reference
from pathembed.pathology.slides.outputs.summaries import Outcome

TimedProgress = Callable[[int, int, float], object]  # patches done, in all, and when that was by time.monotonic
_Report = tuple[int, int, float]


class _Unwanted(BaseException):
    """Ends a slide's thread without making the slide a failure."""


def embed_looking_ahead(
    cohort: Cohort, references: Sequence[Reference], begin: Callable[[str], TimedProgress]
) -> Generator[list[Outcome]]:
    """Outcomes and progress come in order and in the caller's thread, as if the slides did not overlap."""
    if not all(each.problem for each in references):
        cohort.targets()  # loaded here, so that a signal interrupts it
    runs = (_Run(cohort, each) for each in references)
    run, following = next(runs, None), next(runs, None)
    try:
        while run:
            progress = begin(run.name)
            run.start()
            for report in run.reports():
                if following:
                    following.start(after=run)
                progress(*report)
            yield run.outcomes()
            run, following = following, next(runs, None)
    finally:
        for unfinished in filter(None, (following, run)):
            unfinished.abandon()


class _Run:
    def __init__(self, cohort: Cohort, reference: Reference) -> None:
        self.name, self._cohort, self._reference = reference.name, cohort, reference
        self._reports: queue.SimpleQueue[_Report | None] = queue.SimpleQueue()
        self._is_started = self._is_abandoned = False
        self._has_encoded = threading.Event()  # or never will
        self._after: _Run | None = None
        self._seconds_held_back = 0.0
        self._result: list[Outcome] | BaseException = _Unwanted()

    def start(self, after: _Run | None = None) -> None:
        if not self._is_started:
            self._is_started, self._after = True, after
            threading.Thread(target=self._work, name="slide", daemon=True).start()  # it may hang on a silent store

    def reports(self) -> Iterator[_Report]:
        """From the start of encoding until the slide has ended."""
        return iter(self._reports.get, None)

    def outcomes(self) -> list[Outcome]:
        if isinstance(self._result, BaseException):
            raise self._result
        return [
            dataclasses.replace(each, seconds=max(0, each.seconds - self._seconds_held_back)) for each in self._result
        ]

    def abandon(self) -> None:
        self._is_abandoned = True

    def _work(self) -> None:
        try:
            self._result = self._cohort.embed(self._reference, self._progress)
        except BaseException as error:
            self._result = error
        self._has_encoded.set()
        self._reports.put(None)

    def _progress(self, done: int, total: int) -> None:
        if total and self._after:
            began = time.monotonic()
            self._after._has_encoded.wait()
            self._after, self._seconds_held_back = None, time.monotonic() - began
        if self._is_abandoned:
            raise _Unwanted
        if total:
            self._reports.put((done, total, time.monotonic()))
            if done == total:
                self._has_encoded.set()
