"""Jobs on disk: a row each, and a folder for its secrets and its work."""

import json
import os
import shutil
import sqlite3
import threading
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from werkzeug.exceptions import Conflict, TooManyRequests

from pathembed.net.retries import back_off
from pathembed.serving.jobs.records import RESPONSE_URI, Endpoint, JobRequest, Ledger
from pathembed.serving.storage.data_directory import unavailable
from pathembed.serving.storage.database import Database, flush_to_disk
from pathembed.serving.web.health import JobRefusal

_SECRETS = "secrets.json"
_LEAST_FREE_BYTES = 200_000_000
_ERASING = threading.Lock()  # a job's own thread, its call-back and a DELETE may all come to it at once
_NOT_AMONG = "number NOT IN (SELECT value FROM json_each(?))"
_FIRST_INPUT = "({})".format(
    ", ".join(f"json_extract(request, '$.inputs[0].{name}')" for name in ("uri", "host", "port"))
)
_HAS_OPEN_HANDOVER = "EXISTS (SELECT 1 FROM handovers h WHERE job = number AND status_url NOT NULL AND h.code IS NULL)"


@dataclass
class Job:
    number: int
    transaction_id: str
    uid: str
    folder: Path
    state: str  # Queued, InProcess, Completed or Failed
    request: JobRequest | None
    ledger: Ledger
    message: str
    code: int | None
    failing_since: float | None
    starts: int

    @property
    def inputs(self) -> list[Endpoint]:
        return self.request.inputs if self.request else []

    def secrets(self) -> dict[str, str]:
        try:
            return dict(json.loads((self.folder / _SECRETS).read_bytes()))
        except FileNotFoundError:
            return {}


class JobQueue:
    def __init__(self, database: Database, folder: Path, max_jobs: int, keep_seconds: float) -> None:
        folder.mkdir(mode=0o700, exist_ok=True)
        self._database, self._folder, self._max_jobs, self._keep_seconds = database, folder, max_jobs, keep_seconds
        with database.transaction() as sql:
            rows = sql.execute("SELECT * FROM jobs WHERE ended IS NULL OR must_call_back").fetchall()
        for left_over in set(folder.iterdir()) - {folder / row["uid"] for row in rows}:
            shutil.rmtree(left_over, ignore_errors=True)
        for row in rows:
            if row["ended"]:  # the process died between ending it and erasing
                _erase(self._job(row), keep_response_uri=True)

    def add(self, request: JobRequest, secrets: dict[str, str]) -> int:
        """Returns the job's number once it would survive a power cut."""
        folder = self._folder / uuid.uuid4().hex
        try:
            with self._database.transaction() as sql:
                self._forget_old(sql)
                if sql.execute("SELECT 1 FROM jobs WHERE transaction_id = ?", [request.transaction_id]).fetchone():
                    raise Conflict("A job with this transactionId exists. Ask for its status, or use a new one.")
                if (refusal := self._refusal(sql)) == "QUEUE_FULL":
                    raise TooManyRequests(
                        f"The queue is full, with {self._max_jobs} jobs (--max-jobs). Try again later.", retry_after=60
                    )
                if refusal == "DISK_FULL":
                    raise unavailable("The service's disk is full. Try again when its operator has made room.")
                folder.mkdir(mode=0o700)
                _write_secrets(folder, secrets)
                added = sql.execute(
                    "INSERT INTO jobs (transaction_id, uid, priority, request, must_call_back) VALUES (?, ?, ?, ?, ?)",
                    [
                        request.transaction_id,
                        folder.name,
                        request.priority,
                        request.model_dump_json(),
                        RESPONSE_URI in secrets,
                    ],
                )
            return added.lastrowid or 0
        except (OSError, sqlite3.OperationalError) as error:
            shutil.rmtree(folder, ignore_errors=True)
            cause = error.strerror if isinstance(error, OSError) else error
            raise unavailable(f"The job could not be written to the service's disk: {cause}.") from error

    def refusal(self) -> JobRefusal | None:
        """Why a job that came now would not be taken."""
        try:
            with self._database.transaction() as sql:
                return self._refusal(sql) or (None if os.access(self._folder, os.W_OK) else "DATA_DIRECTORY_UNUSABLE")
        except OSError, sqlite3.Error:
            return "DATA_DIRECTORY_UNUSABLE"

    def _refusal(self, sql: sqlite3.Connection) -> JobRefusal | None:
        if sql.execute("SELECT count(*) FROM jobs WHERE ended IS NULL").fetchone()[0] >= self._max_jobs:
            return "QUEUE_FULL"
        return "DISK_FULL" if shutil.disk_usage(self._folder).free < _LEAST_FREE_BYTES else None

    def find(self, transaction_id: str) -> Job | None:
        return self._one(
            "transaction_id = ? AND (ended IS NULL OR ended > ?)", transaction_id, time.time() - self._keep_seconds
        )

    def next_to_run(
        self, but_numbers: Sequence[int] = (), but_failing: bool = False, but_source: tuple[str, str, int] | None = None
    ) -> Job | None:
        """`but_source` is the URI, host and port of a first input."""
        conditions = ["ended IS NULL AND NOT awaits AND due <= ?", _NOT_AMONG]
        conditions += ["failing_since IS NULL"] * but_failing + [f"{_FIRST_INPUT} != (?, ?, ?)"] * bool(but_source)
        query = f"{' AND '.join(conditions)} ORDER BY priority DESC, number"
        return self._one(query, time.time(), json.dumps(but_numbers), *but_source or ())

    def start(self, job: Job) -> None:
        self._update(job, "state = 'InProcess', starts = starts + 1")

    def numbered(self, number: int) -> Job | None:
        return self._one("number = ?", number)

    def await_applications(self, job: Job, verdict: tuple[int, str]) -> None:
        job.ledger.verdict, message = verdict, "Waiting for the next Application."
        self._update(job, "awaits = 1, due = 0, ledger = ?, message = ?", job.ledger.model_dump_json(), message)

    def next_to_ask_about(self) -> Job | None:
        return self._one(f"ended IS NULL AND awaits AND due <= ? AND {_HAS_OPEN_HANDOVER} ORDER BY due", time.time())

    def ask_later(self, job: Job, seconds: float) -> None:
        self._update(job, "due = ?", time.time() + seconds)

    def next_with_all_answers(self) -> Job | None:
        return self._one(f"ended IS NULL AND awaits AND NOT {_HAS_OPEN_HANDOVER}")

    def next_to_call_back(self, but_numbers: Sequence[int]) -> Job | None:
        query = f"ended IS NOT NULL AND must_call_back AND due <= ? AND {_NOT_AMONG} ORDER BY due"
        return self._one(query, time.time(), json.dumps(but_numbers))

    def record(self, job: Job) -> None:
        """Progress, which also shows that whatever was failing has come back."""
        job.failing_since, job.starts = None, 0
        self._update(job, "ledger = ?, failing_since = NULL, message = '', starts = 1", job.ledger.model_dump_json())

    def postpone(self, job: Job, longest_pause: float, message: str, asked_pause: float = 0) -> None:
        now = time.time()
        since = job.failing_since or now
        due = now + back_off(now - since, longest_pause, asked_pause)
        self._update(job, "due = ?, failing_since = ?, message = ?, starts = 0", due, since, message)

    def park(self) -> int:
        """An orderly stop does not count among the times that a job was running when the service died."""
        with self._database.transaction() as sql:
            return sql.execute("UPDATE jobs SET starts = 0 WHERE ended IS NULL").rowcount

    def count(self, state: str) -> int:
        with self._database.transaction() as sql:
            return int(
                sql.execute("SELECT count(*) FROM jobs WHERE ended IS NULL AND state = ?", [state]).fetchone()[0]
            )

    def end(self, job: Job, code: int, message: str) -> bool:
        """False if it had ended already."""
        state, ledger = "Completed" if code == 200 else "Failed", Ledger(stored=job.ledger.stored).model_dump_json()
        changes = (
            "state = ?, code = ?, message = ?, ledger = ?, ended = ?, request = NULL, due = 0, failing_since = NULL"
        )
        if is_ended := job.code is None and self._update(job, changes, state, code, message, ledger, time.time()):
            _erase(job, keep_response_uri=True)
        return is_ended

    def tidy(self, job: Job) -> None:
        """After a thread has let go of a job, which may have been ended under it."""
        if not (now := self.numbered(job.number)) or now.code:
            _erase(job, keep_response_uri=bool(now))

    def forget(self, job: Job) -> None:
        with self._database.transaction() as sql:
            sql.execute("DELETE FROM jobs WHERE number = ?", [job.number])
        _erase(job, keep_response_uri=False)

    def called_back(self, job: Job) -> None:
        self._update(job, "must_call_back = 0")
        _erase(job, keep_response_uri=False)

    def forget_old(self) -> None:
        with self._database.transaction() as sql:
            self._forget_old(sql)

    def _forget_old(self, sql: sqlite3.Connection) -> None:
        sql.execute("DELETE FROM jobs WHERE ended <= ?", [time.time() - self._keep_seconds])

    def _one(self, condition: str, *values: object) -> Job | None:
        with self._database.transaction() as sql:
            row = sql.execute(f"SELECT * FROM jobs WHERE {condition} LIMIT 1", values).fetchone()
        return self._job(row) if row else None

    def _update(self, job: Job, changes: str, *values: object) -> bool:
        """Changes nothing if the job has ended since it was read, as by a cancellation."""
        with self._database.transaction() as sql:
            query = f"UPDATE jobs SET {changes} WHERE number = ? AND code IS ?"
            return sql.execute(query, [*values, job.number, job.code]).rowcount > 0

    def _job(self, row: sqlite3.Row) -> Job:
        plain = ("number", "transaction_id", "uid", "state", "message", "code", "failing_since", "starts")
        return Job(
            folder=self._folder / row["uid"],
            request=JobRequest.model_validate_json(row["request"]) if row["request"] else None,
            ledger=Ledger.model_validate_json(row["ledger"]),
            **{name: row[name] for name in plain},
        )


def _write_secrets(folder: Path, secrets: dict[str, str]) -> None:
    partial = folder / f"{_SECRETS}.partial"
    partial.touch(mode=0o600)
    partial.write_text(json.dumps(secrets))
    flush_to_disk(partial)
    partial.replace(folder / _SECRETS)
    flush_to_disk(folder, folder.parent)


def _erase(job: Job, keep_response_uri: bool) -> None:
    with _ERASING:
        if not keep_response_uri or not (uri := job.secrets().get(RESPONSE_URI)):
            shutil.rmtree(job.folder, ignore_errors=True)
            return
        for folder in [each for each in job.folder.iterdir() if each.is_dir()]:
            shutil.rmtree(folder, ignore_errors=True)
        _write_secrets(job.folder, {RESPONSE_URI: uri})
