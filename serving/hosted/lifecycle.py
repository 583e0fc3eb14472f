"""The application's state (PS3.19 section 7.2), and the notifications that tell the host of it, in order."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from enum import StrEnum

from pathembed.model.errors import AbandonedError
from pathembed.serving.hosted.host_client import Host, HostError, SilentHostError, Status

log = logging.getLogger(__name__)

_SECONDS_CANCELED = 5


class State(StrEnum):
    IDLE = "IDLE"
    INPROGRESS = "INPROGRESS"
    SUSPENDED = "SUSPENDED"
    COMPLETED = "COMPLETED"
    CANCELED = "CANCELED"
    EXIT = "EXIT"


# Table 7.2-2: the moves that the host may ask for. The other three are the application's own.
_ON_REQUEST = {
    State.IDLE: (State.INPROGRESS, State.EXIT),
    State.INPROGRESS: (State.SUSPENDED, State.CANCELED),
    State.SUSPENDED: (State.INPROGRESS, State.CANCELED),
    State.COMPLETED: (State.IDLE,),
    State.CANCELED: (),
    State.EXIT: (),
}


class Lifecycle:
    """A request takes effect at once, unless a call that needs INPROGRESS is on its way to the host.

    `on_change` gets the old and the new state while the lock is held, so it must not wait.
    """

    def __init__(
        self, host: Host, on_change: Callable[[State, State], None], on_silence: Callable[[str], None]
    ) -> None:
        self._host, self._on_change, self._on_silence = host, on_change, on_silence
        self._changed, self._outbox = threading.Condition(), futures.ThreadPoolExecutor(1, "notify")
        self._requested: State | None = None
        self._is_calling = False
        self.state, self.task_number = State.IDLE, 0
        self._last: futures.Future[None] = self._outbox.submit(lambda: None)

    def announce(self) -> None:
        self._send(self._host.notify_state_changed, self.state)

    def request(self, state: State) -> bool:
        with self._changed:
            if state != self.state and state not in _ON_REQUEST[self.state]:
                return False
            self._requested = state  # in place of any earlier one
            self._meet_request()
            return True

    @contextlib.contextmanager
    def held(self) -> Iterator[State]:
        """The state, which does not change meanwhile, and with all that its `on_change` did."""
        with self._changed:
            yield self.state

    def is_running(self, task: int) -> bool:
        return task == self.task_number and self.state == State.INPROGRESS

    def is_over(self, task: int) -> bool:
        return task != self.task_number or self.state not in (State.INPROGRESS, State.SUSPENDED)

    def await_running(self, task: int) -> None:
        """Waits out a suspension. Raises AbandonedError if the task was cancelled."""
        with self._changed:
            self._changed.wait_for(lambda: self.is_running(task) or self.is_over(task))
            if self.is_over(task):
                raise AbandonedError

    @contextlib.contextmanager
    def calling_host(self, task: int) -> Iterator[None]:
        """The state stays INPROGRESS meanwhile, and the host has been told so."""
        while True:
            self.flush()
            with self._changed:
                self.await_running(task)
                if self._last.done():
                    self._is_calling = True
                    break
        try:
            yield
        finally:
            with self._changed:
                self._is_calling = False
                self._meet_request()

    def complete(self, task: int) -> None:
        with self._changed:
            self.await_running(task)
            self._move(State.COMPLETED)

    def fail(self, task: int, reason: str) -> None:
        with self._changed:
            if not self.is_over(task):
                self.report(task, Status.TASK_FAILED, reason)
                self._move(State.CANCELED)

    def become_idle(self) -> None:
        """After CANCELED, once the task has let go of everything and the host has heard, or is slow to say so."""
        futures.wait([self._last], _SECONDS_CANCELED)
        with self._changed:
            self._move(State.IDLE)

    def report(self, task: int, status: Status, words: str) -> None:
        """Progress is dropped while the host is behind."""
        with self._changed:
            if not self.is_over(task) and (status != Status.PROGRESS or self._last.done()):
                self._send(self._host.notify_status, status, words)

    def flush(self) -> None:
        self._last.result()

    def _meet_request(self) -> None:
        if not self._is_calling:
            state, self._requested = self._requested, None
            if state and state != self.state:
                self._move(state)

    def _move(self, state: State) -> None:
        old, self.state = self.state, state
        self.task_number += old == State.IDLE
        log.info("%s", state)
        self.announce()
        self._on_change(old, state)
        self._changed.notify_all()

    def _send(self, call: Callable[..., None], *arguments: object) -> None:
        def send() -> None:
            try:
                call(*arguments)
            except SilentHostError as error:
                self._on_silence(str(error))
            except HostError as error:  # it can still ask for the state
                log.warning("%s", error)

        self._last = self._outbox.submit(send)
