"""Breaks off an association on which nothing moves.

pynetdicom times whole messages, so any of its limits either cuts off a large instance that is making progress or
waits an hour for a silent archive. None of them reaches a peer that stops in the middle of a PDU.
"""

import socket
import threading
import time
from collections.abc import Callable
from typing import Any, Self

from pynetdicom import evt
from pynetdicom.events import Event

from pathembed.net.cancellation import Cancellation, shut_down
from pathembed.net.session import keep_little_unsent


class Watchdog:
    def __init__(self, seconds: float, cancellation: Cancellation, moved_elsewhere: Callable[[], float]) -> None:
        """`moved_elsewhere` tells when the work last made progress on another association."""
        self.has_expired = False
        self._seconds, self._cancellation, self._moved_elsewhere = seconds, cancellation, moved_elsewhere
        self._moved, self._is_over = time.monotonic(), threading.Event()
        self._connection: socket.socket | None = None

    @property
    def handlers(self) -> list[Any]:
        return [(evt.EVT_CONN_OPEN, self._begin), (evt.EVT_DATA_RECV, self._note), (evt.EVT_DATA_SENT, self._note)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over.set()
        if self._connection:
            self._connection.close()  # pynetdicom does not, once it has been broken off

    def _begin(self, event: Event) -> None:
        if (transport := event.assoc.dul.socket) and (connection := transport.socket):
            self._connection = connection
            keep_little_unsent(connection)
            self._cancellation.watch(connection)
            self._note(event)
            threading.Thread(target=self._watch, args=[connection], name="dimse-watchdog", daemon=True).start()

    def _note(self, _: Event) -> None:
        self._moved = time.monotonic()

    def _watch(self, connection: socket.socket) -> None:
        while (left := max(self._moved, self._moved_elsewhere()) + self._seconds - time.monotonic()) > 0:
            if self._is_over.wait(left):
                return
        self.has_expired = True
        shut_down(connection)
