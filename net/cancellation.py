"""Ends, from another thread, every wait of one piece of work: on a socket, and between tries."""

import contextlib
import socket
import threading
import weakref


class CancelledError(Exception):
    pass


class Cancellation:
    def __init__(self) -> None:
        self._event, self._lock = threading.Event(), threading.Lock()
        self._sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()

    def is_set(self) -> bool:
        return self._event.is_set()

    def cancel(self) -> None:
        with self._lock:
            self._event.set()
            sockets = list(self._sockets)
        for each in sockets:
            shut_down(each)

    def watch(self, connection: socket.socket) -> None:
        """Before anything is sent on it, so that nothing is sent after `cancel` has returned."""
        with self._lock:
            self._sockets.add(connection)
        if self.is_set():
            shut_down(connection)

    def sleep(self, seconds: float) -> None:
        if self._event.wait(seconds):
            raise CancelledError

    def check(self) -> None:
        self.sleep(0)


def shut_down(connection: socket.socket) -> None:
    """Wakes whoever waits on it, which closing would not. It goes beneath TLS, which that thread is using."""
    with contextlib.suppress(OSError):
        socket.socket.shutdown(connection, socket.SHUT_RDWR)
