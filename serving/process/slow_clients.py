"""The connections on which a thread is waiting for its client to send or to read.

Each wait has a deadline, and only so many go on at once: one more cuts off the client that has made no progress for
longest. So slow clients cannot take the threads that other callers need.
"""

import contextlib
import select
import socket
import threading
import time
from collections.abc import Callable
from typing import Literal

MAX_WAITS = 256
PIECE_BYTES = 1 << 18
_CHECK_SECONDS = 0.1

Cut = Literal["slow", "crowded", "stopping"]


class ClientConnection:
    def __init__(self, clients: SlowClients, find_socket: Callable[[], socket.socket]) -> None:
        self._clients, self._socket = clients, find_socket  # TLS replaces a connection's socket
        self.cut: Cut | None = None
        self.close_after_reply: Callable[[], None] = lambda: None  # and say so in the reply

    def expect_to_send(self, seconds: float) -> None:
        """Past the deadline, reading from it ends. It can still be told why."""
        self._clients.begin(self, seconds, socket.SHUT_RD)

    def expect_to_read(self, seconds: float) -> None:
        self._clients.begin(self, seconds, socket.SHUT_RDWR)

    def expect_nothing(self) -> None:
        self._clients.end(self)

    def shut(self, how: int) -> None:
        with contextlib.suppress(OSError):
            socket.socket.shutdown(self._socket(), how)  # beneath TLS, which another thread is using

    def has_left(self) -> bool:
        poll = select.poll()
        try:
            poll.register(self._socket(), getattr(select, "POLLRDHUP", select.POLLHUP))
        except ValueError:  # closed already
            return True
        return bool(poll.poll(0))


class SlowClients:
    def __init__(self) -> None:
        self._waits: dict[ClientConnection, tuple[float, int]] = {}  # the latest to make progress is last
        self._lock, self._local = threading.Lock(), threading.local()

    def watch(self) -> None:
        threading.Thread(target=self._cut_off_the_slow, name="slow-clients", daemon=True).start()

    def attach(self, find_socket: Callable[[], socket.socket]) -> ClientConnection:
        """Makes a connection this thread's `current` one."""
        self._local.client = client = ClientConnection(self, find_socket)
        return client

    @property
    def current(self) -> ClientConnection:
        client: ClientConnection = self._local.client
        return client

    def begin(self, client: ClientConnection, seconds: float, how: int) -> None:
        with self._lock:
            self._waits.pop(client, None)
            self._waits[client] = time.monotonic() + seconds, how
            if len(self._waits) > MAX_WAITS:
                self._cut_off(next(iter(self._waits)), "crowded")

    def end(self, client: ClientConnection) -> None:
        with self._lock:
            self._waits.pop(client, None)

    def stop_listening(self) -> None:
        with self._lock:
            for client in [each for each, (_, how) in self._waits.items() if how == socket.SHUT_RD]:
                self._cut_off(client, "stopping")

    def _cut_off(self, client: ClientConnection, why: Cut) -> None:
        client.cut = why
        client.shut(self._waits.pop(client)[1])

    def _cut_off_the_slow(self) -> None:
        while True:
            time.sleep(_CHECK_SECONDS)
            with self._lock:
                now = time.monotonic()
                for client in [each for each, (deadline, _) in self._waits.items() if deadline < now]:
                    self._cut_off(client, "slow")
