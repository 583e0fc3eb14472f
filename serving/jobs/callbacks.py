"""The message that tells a client its job has ended."""

import logging
import threading
import time

import orjson

from pathembed.net.address import Address
from pathembed.net.connection import Connection
from pathembed.net.errors import NetError, UnapprovedStoreError
from pathembed.net.policy import StorePolicy
from pathembed.net.session import new_session
from pathembed.serving.jobs.errors import asked_pause
from pathembed.serving.jobs.output_resources import resources_of
from pathembed.serving.jobs.queue import Job, JobQueue
from pathembed.serving.jobs.records import RESPONSE_URI
from pathembed.serving.process.background_threads import in_thread

log = logging.getLogger(__name__)

_AT_ONCE = 32
_LONGEST_PAUSE = 600
_PATIENCE_SECONDS = 86_400


class CallBacks:
    """Each in a thread, so that a client that is silent delays no other's."""

    def __init__(self, queue: JobQueue, policy: StorePolicy) -> None:
        self._queue, self._policy, self._under_way = queue, policy, list[int]()
        self.has_work = threading.Event()

    def start_next(self) -> bool:
        if len(self._under_way) >= _AT_ONCE or not (job := self._queue.next_to_call_back(self._under_way.copy())):
            return False
        self._under_way.append(job.number)
        in_thread(lambda: self._try(job), "a call-back", then=lambda: self._finish(job))
        return True

    def _try(self, job: Job) -> None:
        try:
            _call_back(job, self._policy)
        except NetError as error:
            is_hopeless = time.time() - (job.failing_since or time.time()) > _PATIENCE_SECONDS
            if not is_hopeless and not isinstance(error, UnapprovedStoreError):
                self._queue.postpone(job, _LONGEST_PAUSE, job.message, min(asked_pause(error), _LONGEST_PAUSE))
                return
            log.error("Job %d could not be reported to its response URI", job.number)
        self._queue.called_back(job)

    def _finish(self, job: Job) -> None:
        self._under_way.remove(job.number)
        self.has_work.set()


def _call_back(job: Job, policy: StorePolicy) -> None:
    if not (uri := job.secrets().get(RESPONSE_URI)):
        return
    resources = resources_of(job)
    message = {
        "transactionID": job.transaction_id,
        "transactionId": job.transaction_id,
        "status": job.code,
        "message": job.message,
        "outputResources": resources,
        "resources": resources,
    }
    with new_session() as session:
        connection = Connection(session, policy, Address.parse(uri), None)
        connection.send("POST", uri, {"Content-Type": "application/json"}, orjson.dumps(message), lambda reply: None)
