"""The jobs that are running in this process, each in a thread, and which job may join them."""

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from pathembed.net.cancellation import Cancellation
from pathembed.serving.jobs.queue import Job, JobQueue

_STOP_SECONDS = 1
_SUSPECT_STARTS = 5  # a job that was running at so many crashes runs alone, so that it takes no other down with it


@dataclass
class RunningJob:
    job: Job
    cancellation: Cancellation = field(default_factory=Cancellation)
    has_stopped: threading.Event = field(default_factory=threading.Event)
    progress: dict[str, object] = field(default_factory=dict)


class RunningJobs:
    def __init__(self, places: int) -> None:
        self._places, self._lock, self._is_closed = places, threading.Lock(), False
        self._runs: dict[int, RunningJob] = {}
        self._held_back: list[int] = []

    def start_next(self, queue: JobQueue) -> RunningJob | None:
        """The last place is kept from jobs that would only join a wait: for an endpoint, or for one archive."""
        with self._lock:
            runs, is_last = list(self._runs.values()), len(self._runs) == self._places - 1
            if self._is_closed or len(runs) >= self._places or any(each.job.starts >= _SUSPECT_STARTS for each in runs):
                return None
            sources = {(one.uri, one.host, one.port) for each in runs for one in each.job.inputs[:1]}
            is_crowded = (
                len(runs) > 1
                and len(sources) == 1
                and all(each.progress.get("stage") in (None, "finding", "reading") for each in runs)
            )
            job = queue.next_to_run(
                but_numbers=[*self._runs, *self._held_back],
                but_failing=is_last and bool(runs) and all(each.job.failing_since for each in runs),
                but_source=sources.pop() if is_last and is_crowded else None,
            )
            if not job or (runs and job.starts >= _SUSPECT_STARTS):
                return None
            queue.start(job)
            self._runs[job.number] = RunningJob(job)
            return self._runs[job.number]

    def of(self, job: Job) -> RunningJob | None:
        return self._runs.get(job.number)

    def remove(self, run: RunningJob) -> None:
        with self._lock:
            self._runs.pop(run.job.number, None)

    @contextlib.contextmanager
    def stopped(self, job: Job) -> Iterator[None]:
        """Stops a job, and keeps it from starting meanwhile. Its place is freed even if its thread is slow to end."""
        with self._lock:
            self._held_back.append(job.number)
            run = self._runs.pop(job.number, None)
        try:
            if run:
                run.cancellation.cancel()
                run.has_stopped.wait(_STOP_SECONDS)  # so that it can record what it had just stored
            yield
        finally:
            with self._lock:
                self._held_back.remove(job.number)

    def close(self, seconds: float) -> None:
        with self._lock:
            self._is_closed, runs, deadline = True, list(self._runs.values()), time.monotonic() + seconds
        for each in runs:
            each.cancellation.cancel()
        for each in runs:
            each.has_stopped.wait(max(0, deadline - time.monotonic()))
