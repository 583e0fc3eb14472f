"""Accepts jobs, and runs them one at a time beside `:predict`."""

import contextlib
import logging
import shutil
import tempfile
import threading
import time
from dataclasses import dataclass
from typing import Any

from dicom_io.errors import DicomError, UnapprovedStoreError
from dicom_io.spool import StoragePort
from model.batcher import Caller
from model.encoder import Encoder
from model.errors import AbandonedError, EngineFaultError
from serving.background import repeat
from serving.data_directory import DataDirectory, unavailable
from serving.database import Database
from serving.jobs.completion import call_back
from serving.jobs.delivery import Delivery
from serving.jobs.errors import INTERNAL
from serving.jobs.handovers import Handovers
from serving.jobs.links import Links, Surroundings
from serving.jobs.pipelines import Pipelines
from serving.jobs.queue import Job, JobQueue
from serving.jobs.request import parse_request
from serving.jobs.rules import Rules
from serving.jobs.work import Work
from serving.results.archive import ResultsArchive
from serving.service import Service

log = logging.getLogger(__name__)

_MAX_STARTS = 10  # a job that is running every time the process dies is probably why it dies
_CALL_BACK_SECONDS = 86_400


@dataclass(frozen=True)
class _Opened:
    queue: JobQueue
    handovers: Handovers
    pipelines: Pipelines
    surroundings: Surroundings


class Jobs:
    def __init__(self, service: Service, directory: DataDirectory, results: ResultsArchive) -> None:
        self._service, self._settings, self._directory, self._results = service, service.settings, directory, results
        self._rules = Rules.read(service.settings, service.dicom_web.policy)
        self._opened: _Opened | None = None
        self._is_stopping, self._running = False, threading.Lock()
        self._has_work, self._has_ended, self._was_called_back = (threading.Event() for _ in range(3))
        self._progress: tuple[int, dict[str, object]] = 0, {}
        service.metrics.gauge("jobs_queued", "Jobs that have not begun.", lambda: self._count("Queued"))
        service.metrics.gauge(
            "jobs_in_process", "Jobs that have begun and not ended.", lambda: self._count("InProcess")
        )

    def open(self, database: Database) -> None:
        settings, folder = self._settings, self._directory.folder
        queue = JobQueue(database, folder / "jobs", settings.max_jobs, settings.job_status_hours * 3600)
        # pynetdicom receives into temporary files, which belong on the disk that has the quota.
        shutil.rmtree(folder / "incoming", ignore_errors=True)
        (folder / "incoming").mkdir(mode=0o700, exist_ok=True)
        tempfile.tempdir = str(folder / "incoming")
        host, _ = self._service.platform.address(settings)
        port = StoragePort(settings.ae_title, host, settings.storage_port) if settings.storage_port else None
        handovers, surroundings = Handovers(database), Surroundings(settings, self._rules, port)
        pipelines = Pipelines(queue, handovers, surroundings, self._end)
        self._opened = _Opened(queue, handovers, pipelines, surroundings)
        repeat(self._call_next_back, "call-backs", self._has_ended)
        repeat(pipelines.ask_next, "statuses", threading.Event())
        repeat(pipelines.end_next, "pipelines", self._was_called_back)

    def run_with(self, encoder: Encoder) -> None:
        def step() -> bool:
            with self._running, contextlib.suppress(AbandonedError, EngineFaultError):
                return (
                    bool(self._opened) and not (self._is_stopping or encoder.batcher.fault) and self._run_next(encoder)
                )
            return False

        repeat(step, "jobs", self._has_work)

    def park(self, seconds: float) -> None:
        """Stops work where the next process can take it up. A job that is slow to stop is as safe as in a crash."""
        self._is_stopping = True
        self._running.acquire(timeout=seconds)
        if self._opened and (parked := self._opened.queue.park()):
            log.info("%d unfinished jobs will go on at the next start", parked)

    def submit(self, document: Any, own_url: str) -> str:
        request, secrets = parse_request(document, self._rules, own_url)
        log.info("Job %d is queued", self._state.queue.add(request, secrets))
        self._has_work.set()
        return request.transaction_id

    def find(self, transaction_id: str) -> tuple[Job | None, dict[str, object]]:
        """The job, and how far it has got if it is running."""
        job, (number, progress) = self._state.queue.find(transaction_id), self._progress
        return job, progress if job and job.number == number else {}

    def take_call_back(self, key: str, document: Any) -> None:
        self._state.pipelines.take_call_back(key, document)
        self._was_called_back.set()

    def is_call_back_key(self, key: str) -> bool:
        return self._state.pipelines.is_call_back_key(key)

    def studies_readable_with(self, key: str) -> list[str] | None:
        """For the key that a job gave to the next Application, until that job ends."""
        job = self._opened and self._opened.pipelines.job_readable_with(key)
        return self._results.opened.holdings.studies_of(job.number) if job else None

    @property
    def _state(self) -> _Opened:
        if not self._opened:
            raise unavailable(self._directory.problem)
        return self._opened

    def _count(self, state: str) -> int:
        return self._opened.queue.count(state) if self._opened else 0

    def _run_next(self, encoder: Encoder) -> bool:
        queue, handovers = self._state.queue, self._state.handovers
        if not (job := queue.start_next()):
            return False
        if job.starts >= _MAX_STARTS:
            self._end(job, INTERNAL, f"The service died {_MAX_STARTS} times while running this job.")
            return True

        def report(progress: dict[str, object]) -> None:
            self._progress = job.number, progress

        with Links(job, self._state.surroundings) as links:
            caller = Caller(background=True, has_left=lambda: self._is_stopping)
            delivery = Delivery(job, queue, links, self._results.opened.holdings, handovers, bool(self._service.token))
            work = Work(job, queue, links, delivery, encoder, caller, self._settings.job_retry_seconds, report)
            work.run()
        report({})
        if work.waiting_for:
            log.warning("Job %d waits for an endpoint that is down", job.number)
            queue.postpone(job, 30, f"Waiting to try again. {work.waiting_for}")
        elif any(each.status_url for each in handovers.of(job)):
            log.info("Job %d waits for the next Application", job.number)
            queue.await_applications(job, work.verdict())
            self._was_called_back.set()
        else:
            self._end(job, *work.verdict())
        return True

    def _end(self, job: Job, code: int, message: str) -> None:
        self._state.queue.end(job, code, message[:8000])
        self._state.handovers.close_all(job)
        self._state.queue.forget_old()
        self._service.metrics.jobs_ended.labels(code).inc()
        log.info("Job %d ended with status %d", job.number, code)
        self._has_ended.set()
        self._results.has_work.set()

    def _call_next_back(self) -> bool:
        if not (job := (queue := self._state.queue).next_to_call_back()):
            return False
        try:
            call_back(job, self._rules.other)
        except DicomError as error:
            is_hopeless = time.time() - (job.failing_since or time.time()) > _CALL_BACK_SECONDS
            if not is_hopeless and not isinstance(error, UnapprovedStoreError):
                queue.postpone(job, 600, job.message)
                return True
            log.error("Job %d could not be reported to its response URI", job.number)
        queue.called_back(job)
        return True
