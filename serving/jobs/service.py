"""Accepts jobs, and runs them beside `:predict`."""

import logging
import shutil
import tempfile
import threading
from dataclasses import dataclass, replace
from typing import Any

from pathembed.analysis.errors import MismatchError
from pathembed.dicom_io.dimse.client import SILENCE
from pathembed.dicom_io.dimse.receiver import StoragePort
from pathembed.model.encoder import Encoder
from pathembed.model.errors import EngineFaultError
from pathembed.net.cancellation import CancelledError
from pathembed.net.retries import LONGEST_PAUSE
from pathembed.pathology.slides.dask_cluster import portable, require_dask
from pathembed.serving.jobs.archives.connections import Connections, JobEnvironment
from pathembed.serving.jobs.archives.store_results import ResultSender
from pathembed.serving.jobs.callbacks import CallBacks
from pathembed.serving.jobs.classifiers import Classifiers
from pathembed.serving.jobs.concurrency import RunningJob, RunningJobs
from pathembed.serving.jobs.errors import CANCELLED, INTERNAL, InvalidRequestError, asked_pause
from pathembed.serving.jobs.local_or_dask import ClusterEmbedder, Embedder, LocalEmbedder
from pathembed.serving.jobs.pipelines.await_application import Pipelines
from pathembed.serving.jobs.pipelines.handovers import Handovers
from pathembed.serving.jobs.queue import Job, JobQueue
from pathembed.serving.jobs.request.allowed_hosts import AllowedHosts
from pathembed.serving.jobs.request.parse import parse_request
from pathembed.serving.jobs.runner import JobRunner
from pathembed.serving.process.background_threads import in_thread, repeat
from pathembed.serving.results.archive import ResultsArchive
from pathembed.serving.settings import ServeSettings
from pathembed.serving.storage.data_directory import DataDirectory, unavailable
from pathembed.serving.storage.database import Database
from pathembed.serving.web.service import Service

log = logging.getLogger(__name__)

_MAX_STARTS = 10  # a job that is running every time the process dies is probably why it dies


@dataclass(frozen=True)
class _Opened:
    queue: JobQueue
    handovers: Handovers
    pipelines: Pipelines
    environment: JobEnvironment
    call_backs: CallBacks


def _cluster(settings: ServeSettings) -> ClusterEmbedder | None:
    if not settings.scheduler:
        return None
    require_dask()
    return ClusterEmbedder(settings.scheduler, portable(settings.model_options()), settings.store_timeout)


class JobService:
    def __init__(self, service: Service, directory: DataDirectory, results: ResultsArchive) -> None:
        self._service, self._settings, self._directory, self._results = service, service.settings, directory, results
        self._rules = AllowedHosts.read(service.settings, service.dicom_web.policy)
        self.classifiers = Classifiers.load(service.settings.classifier or ())
        self._opened: _Opened | None = None
        self._running, self._cluster = RunningJobs(service.settings.concurrent_jobs), _cluster(service.settings)
        self._has_work, self._was_called_back = threading.Event(), threading.Event()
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
        port, silence = None, SILENCE["C-MOVE"] * settings.store_timeout
        if settings.storage_port:
            port = StoragePort(settings.ae_title, host, settings.storage_port, silence, settings.concurrent_jobs)
        handovers, environment = Handovers(database), JobEnvironment(settings, self._rules, port)
        pipelines = Pipelines(queue, handovers, environment, self._end)
        call_backs = CallBacks(queue, self._rules.other)
        self._opened = _Opened(queue, handovers, pipelines, environment, call_backs)
        self._note_refusal()
        repeat(call_backs.start_next, "call-backs", call_backs.has_work)
        repeat(pipelines.ask_next, "statuses", threading.Event())
        repeat(pipelines.end_next, "pipelines", self._was_called_back)

    def keep_health_informed(self) -> None:
        """In advance, since a health check must not wait for the database."""
        repeat(self._note_refusal, "health", threading.Event(), 0.25)

    def run_with(self, encoder: Encoder) -> None:
        embedder = replace(self._cluster, input_size=encoder.input_size) if self._cluster else LocalEmbedder(encoder)

        def start_next() -> bool:
            if not self._opened or encoder.batcher.fault or not (run := self._running.start_next(self._opened.queue)):
                return False
            in_thread(lambda: self._run(run, embedder), "a job", then=lambda: self._let_go(run))
            return True

        repeat(start_next, "jobs", self._has_work)

    def park(self, seconds: float) -> None:
        """Stops work where the next process can take it up. A job that is slow to stop is as safe as in a crash."""
        self._running.close(seconds)
        if self._opened and (parked := self._opened.queue.park()):
            log.info("%d unfinished jobs will go on at the next start", parked)

    def submit(self, document: Any, own_url: str) -> str:
        input_size = encoder.input_size if (encoder := self._service.encoder) else None
        request, secrets = parse_request(document, self._rules, own_url, self.classifiers.defaults, input_size)
        try:
            self.classifiers.require_parameters(request.parameters, input_size)
        except MismatchError as error:
            remedy = "A job that leaves them out is embedded as the classifier needs."
            raise InvalidRequestError("parameters", f"{error} {remedy}") from error
        log.info("Job %d is queued", self._state.queue.add(request, secrets))
        self._has_work.set()
        return request.transaction_id

    def find(self, transaction_id: str) -> tuple[Job | None, dict[str, object]]:
        """The job, and how far it has got if it is running."""
        job = self._state.queue.find(transaction_id)
        run = job and self._running.of(job)
        return job, run.progress if run else {}

    def cancel(self, job: Job) -> Job:
        """Gives the job as it ended, which it may have done by itself meanwhile."""
        queue = self._state.queue
        with self._running.stopped(job):
            self._end(queue.numbered(job.number) or job, CANCELLED, "The job was cancelled.")
        self._has_work.set()
        return queue.numbered(job.number) or job

    def forget(self, job: Job) -> None:
        self._state.queue.forget(job)
        log.info("Job %d is forgotten", job.number)

    def take_call_back(self, key: str, document: Any) -> None:
        self._state.pipelines.take_call_back(key, document)
        self._was_called_back.set()

    def is_call_back_key(self, key: str) -> bool:
        return self._state.pipelines.is_call_back_key(key)

    def studies_readable_with(self, key: str) -> list[str] | None:
        """For the key that a job gave to the next Application, until that job ends."""
        job = self._opened and self._opened.pipelines.job_readable_with(key)
        return self._results.opened.stored.studies_of(job.number) if job else None

    @property
    def _state(self) -> _Opened:
        if not self._opened:
            raise unavailable(self._directory.problem)
        return self._opened

    def _count(self, state: str) -> int:
        return self._opened.queue.count(state) if self._opened else 0

    def _run(self, run: RunningJob, embedder: Embedder) -> None:
        job, queue, handovers = run.job, self._state.queue, self._state.handovers
        if job.starts >= _MAX_STARTS:
            self._end(job, INTERNAL, f"The service died {_MAX_STARTS} times while running this job.")
            return
        with Connections(job, self._state.environment, run.cancellation) as connections:
            sender = ResultSender(
                job, queue, connections, self._results.opened.stored, handovers, bool(self._service.token)
            )
            patience = self._settings.job_retry_seconds
            work = JobRunner(run, queue, connections, sender, embedder, self.classifiers, patience)
            try:
                work.run()
            except CancelledError, EngineFaultError:  # it is ended by whoever cancelled, or left to the next process
                queue.tidy(job)
                return
        if work.waiting_for:
            log.warning("Job %d waits for an endpoint that is down", job.number)
            pause = min(asked_pause(work.waiting_for), self._settings.job_retry_seconds)
            queue.postpone(job, LONGEST_PAUSE, f"Waiting to try again. {work.waiting_for}", pause)
        elif any(each.status_url for each in handovers.of(job)):
            log.info("Job %d waits for the next Application", job.number)
            queue.await_applications(job, work.verdict())
            self._was_called_back.set()
        else:
            self._end(job, *work.verdict())

    def _let_go(self, run: RunningJob) -> None:
        self._running.remove(run)
        run.has_stopped.set()
        self._has_work.set()

    def _end(self, job: Job, code: int, message: str) -> None:
        if not self._state.queue.end(job, code, message[:8000]):
            return
        self._state.handovers.close_all(job)
        self._state.queue.forget_old()
        self._service.metrics.jobs_ended.labels(code).inc()
        log.info("Job %d ended with status %d", job.number, code)
        self._state.call_backs.has_work.set()
        self._results.has_work.set()

    def _note_refusal(self) -> bool:
        self._service.job_refusal = self._opened.queue.refusal() if self._opened else "DATA_DIRECTORY_UNUSABLE"
        return False
