"""Accepts jobs, and runs them one at a time beside `:predict`."""

import contextlib
import dataclasses
import fcntl
import logging
import re
import shutil
import sqlite3
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any

from dicom_io.address import HostList
from dicom_io.dimse import Peer
from dicom_io.errors import DicomError, UnapprovedStoreError
from dicom_io.http import StorePolicy
from dicom_io.spool import StoragePort
from model.batcher import Caller
from model.encoder import Encoder
from model.errors import AbandonedError, EngineFaultError
from serving.database import Database, NewerSchemaError
from serving.inference.completion import call_back
from serving.inference.errors import INTERNAL, UnavailableError
from serving.inference.links import Links, Surroundings
from serving.inference.queue import Job, JobQueue
from serving.inference.request import Rules, parse_request
from serving.inference.work import Work
from serving.service import Service
from serving.settings import ServeSettings, SettingsError, parse_list

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.5
_MAX_STARTS = 10  # a job that is running every time the process dies is probably why it dies
_CALL_BACK_SECONDS = 86_400


class Jobs:
    def __init__(self, service: Service) -> None:
        self._settings, self._metrics = service.settings, service.metrics
        self._host, _ = service.platform.address(service.settings)
        self._rules = _rules(service.settings, service.dicom_web.policy)
        self._is_stopping, self._running = False, threading.Lock()
        self._queue: JobQueue | None = None
        self._unavailable = "Another pathembed process holds the data directory. Give each its own --data-dir."
        self._opened, self._has_work, self._has_ended = threading.Event(), threading.Event(), threading.Event()
        self._progress: tuple[int, dict[str, object]] = 0, {}
        self._metrics.gauge("jobs_queued", "Jobs that have not begun.", lambda: self._count("Queued"))
        self._metrics.gauge("jobs_in_process", "Jobs that have begun and not ended.", lambda: self._count("InProcess"))

    def open(self) -> None:
        """Without a usable data directory, jobs are refused and `:predict` still works."""
        folder = self._settings.data_folder
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = (folder / "lock").open("ab")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            log.warning("Jobs must wait: %s", self._unavailable)
            threading.Thread(target=self._take_over, name="await-data", daemon=True).start()
        except OSError as error:
            self._refuse_jobs(f"The data directory cannot be used ({error.strerror}). Set --data-dir.")
        else:
            self._take_over()

    def run_with(self, encoder: Encoder) -> None:
        def step(queue: JobQueue) -> bool:
            with self._running, contextlib.suppress(AbandonedError, EngineFaultError):
                return not self._is_stopping and not encoder.batcher.fault and self._run_next(queue, encoder)
            return False

        self._repeat(step, self._has_work, "jobs")

    def park(self, seconds: float) -> None:
        """Stops work where the next process can take it up. A job that is slow to stop is as safe as in a crash."""
        self._is_stopping = True
        self._running.acquire(timeout=seconds)
        if self._queue and (parked := self._queue.park()):
            log.info("%d unfinished jobs will go on at the next start", parked)

    def submit(self, document: Any) -> str:
        request, secrets = parse_request(document, self._rules)
        log.info("Job %d is queued", self._open_queue().add(request, secrets))
        self._has_work.set()
        return request.transaction_id

    def find(self, transaction_id: str) -> tuple[Job | None, dict[str, object]]:
        """The job, and how far it has got if it is running."""
        job, (number, progress) = self._open_queue().find(transaction_id), self._progress
        return job, progress if job and job.number == number else {}

    def _count(self, state: str) -> int:
        return self._queue.count(state) if self._queue else 0

    def _open_queue(self) -> JobQueue:
        if not self._queue:
            raise UnavailableError(self._unavailable)
        return self._queue

    def _refuse_jobs(self, reason: str) -> None:
        self._unavailable = reason
        log.error("Jobs will be refused. %s", reason)

    def _take_over(self) -> None:
        settings, folder = self._settings, self._settings.data_folder
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX)
            queue = JobQueue(
                Database(folder / "pathembed.db"), folder / "jobs", settings.max_jobs, settings.job_status_hours * 3600
            )
            # pynetdicom receives into temporary files, which belong on the disk that has the quota.
            shutil.rmtree(folder / "incoming", ignore_errors=True)
            (folder / "incoming").mkdir(mode=0o700, exist_ok=True)
            tempfile.tempdir = str(folder / "incoming")
            port = StoragePort(settings.ae_title, self._host, settings.storage_port) if settings.storage_port else None
        except (OSError, sqlite3.Error, NewerSchemaError) as error:
            self._refuse_jobs(f"The data directory or --storage-port cannot be used: {error}")
            return
        self._surroundings, self._queue = Surroundings(settings, self._rules, port), queue
        self._opened.set()
        self._repeat(self._call_next_back, self._has_ended, "call-backs")

    def _repeat(self, step: Callable[[JobQueue], bool], wake: threading.Event, name: str) -> None:
        def loop() -> None:
            self._opened.wait()
            while True:
                wake.clear()
                try:
                    if not step(self._open_queue()):
                        wake.wait(_IDLE_SECONDS)
                except Exception:  # most likely a full disk; the job is still on it
                    log.exception("The job queue failed, and will try again")
                    time.sleep(10)

        threading.Thread(target=loop, name=name, daemon=True).start()

    def _run_next(self, queue: JobQueue, encoder: Encoder) -> bool:
        if not (job := queue.start_next()):
            return False

        def report(progress: dict[str, object]) -> None:
            self._progress = job.number, progress

        code, message = INTERNAL, f"The service died {_MAX_STARTS} times while running this job."
        if job.starts < _MAX_STARTS:
            with Links(job, self._surroundings) as links:
                caller = Caller(background=True, has_left=lambda: self._is_stopping)
                work = Work(job, queue, links, encoder, caller, self._settings.job_retry_seconds, report)
                work.run()
            report({})
            if work.waiting_for:
                log.warning("Job %d waits for an endpoint that is down", job.number)
                queue.postpone(job, 30, f"Waiting to try again. {work.waiting_for}")
                return True
            code, message = work.verdict()
        queue.end(job, code, message[:8000])
        queue.forget_old()
        self._metrics.jobs_ended.labels(code).inc()
        log.info("Job %d ended with status %d", job.number, code)
        self._has_ended.set()
        return True

    def _call_next_back(self, queue: JobQueue) -> bool:
        if not (job := queue.next_to_call_back()):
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


def _rules(settings: ServeSettings, reading: StorePolicy) -> Rules:
    entries = [
        entry
        for each in settings.job_hosts or ()
        for listed in parse_list("--job-hosts", each) or ()
        for entry in listed.split(",")
    ]
    try:
        hosts = HostList(entries) if settings.job_hosts else None
    except ValueError as error:
        raise SettingsError(f"In --job-hosts, {error}.") from error
    peers = {}
    for entry in settings.known_ae or ():
        if not (match := re.fullmatch(r"\s*(.{1,16}?)\s*=\s*\[?([\w.:-]+)\]?:([0-9]{1,5})\s*", entry)):
            raise SettingsError(f"--known-ae is {entry!r}. Write TITLE=HOST:PORT.")
        peers[match[1]] = Peer(match[1], match[2], int(match[3]))
    reading = dataclasses.replace(reading, hosts=hosts)
    return Rules(reading, dataclasses.replace(reading, approved=None), peers)
