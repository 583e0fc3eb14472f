"""Jobs whose own work is done, and that wait for the Applications that they handed their results to."""

import hmac
import re
import time
from collections.abc import Callable
from typing import Any

from werkzeug.exceptions import NotFound

from pathembed.net.cancellation import Cancellation
from pathembed.serving.jobs.archives.connections import Connections, JobEnvironment
from pathembed.serving.jobs.pipelines.handovers import Handover, Handovers, key_for
from pathembed.serving.jobs.pipelines.next_application import (
    READING,
    call_back_key,
    outcome_of_call_back,
    transaction_id,
)
from pathembed.serving.jobs.queue import Job, JobQueue

_LONGEST_PAUSE = 30
_STATUS_SECONDS = 5


class Pipelines:
    def __init__(
        self, queue: JobQueue, handovers: Handovers, environment: JobEnvironment, end: Callable[[Job, int, str], None]
    ) -> None:
        self._queue, self._handovers, self._environment, self._end = queue, handovers, environment, end

    def ask_next(self) -> bool:
        """Asks a job's Applications for their status. Whether any job was due."""
        if not (job := self._queue.next_to_ask_about()):
            return False
        still_open = [each for each in self._handovers.of(job) if each.status_url and each.code is None]
        for each in still_open:
            self._ask(job, each)
        waited = time.time() - max((each.began for each in still_open), default=0)
        self._queue.ask_later(job, min(max(1, waited / 4), _LONGEST_PAUSE))
        return True

    def end_next(self) -> bool:
        """Ends a job whose Applications have all ended. Whether there was one."""
        if not (job := self._queue.next_with_all_answers()):
            return False
        assert job.ledger.verdict
        outcomes = [job.ledger.verdict, *((each.code, each.message) for each in self._handovers.of(job) if each.code)]
        failures = [each for each in outcomes if each[0] != 200] or outcomes[:1]
        self._end(job, failures[0][0], " ".join(dict.fromkeys(message for _, message in failures)))
        return True

    def take_call_back(self, key: str, document: Any) -> None:
        job, handover = self._called_back(key)
        if job.request:  # else it has ended, and this comes late or again
            uri, expected = job.request.outputs[handover.output].uri, transaction_id(job, handover.output)
            if outcome := outcome_of_call_back(document, uri, expected):
                self._handovers.settle(job, handover.output, *outcome)

    def is_call_back_key(self, key: str) -> bool:
        try:
            return bool(self._called_back(key))
        except NotFound:
            return False

    def job_readable_with(self, key: str) -> Job | None:
        job = self._job_of(key)
        return job if job and job.request and hmac.compare_digest(key, key_for(job, READING)) else None

    def _called_back(self, key: str) -> tuple[Job, Handover]:
        job = self._job_of(key)
        for each in self._handovers.of(job) if job else ():
            if job and hmac.compare_digest(key, call_back_key(job, each.output)):
                return job, each
        raise NotFound("No job has this response URI.")

    def _job_of(self, key: str) -> Job | None:
        match = re.fullmatch(r"([0-9]{1,18})-[0-9a-f]{32}", key)
        return self._queue.numbered(int(match[1])) if match else None

    def _ask(self, job: Job, handover: Handover) -> None:
        assert job.request and handover.status_url
        endpoint, limit = job.request.outputs[handover.output], self._environment.settings.application_timeout
        with Connections(job, self._environment, Cancellation()) as connections:
            outcome = connections.application(endpoint, _STATUS_SECONDS).outcome_at(handover.status_url)
        if not outcome and time.time() - handover.began > limit:
            outcome = 503, f"The Application at {endpoint.uri} did not end within {limit:g} s (--application-timeout)."
        if outcome:
            self._handovers.settle(job, handover.output, *outcome)
