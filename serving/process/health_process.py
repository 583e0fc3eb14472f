"""A small process that accepts connections, answers health checks itself, and hands all others to the worker.

In the worker, a health check would queue for Python's global lock behind every busy thread. It is answered there
only over TLS, or on a connection that has carried another request.
"""

import contextlib
import email.utils
import errno
import itertools
import multiprocessing
import os
import re
import resource
import selectors
import signal
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Collection
from http import HTTPStatus
from typing import Any, get_args

from pathembed.serving.web.health import LIVE_PATH, Health, JobRefusal, State, health_answer

_HEALTHS: list[Health] = list(itertools.product(get_args(State), [None, *get_args(JobRefusal)]))
_REQUEST = re.compile(
    rb"(GET|HEAD) ([!-~]+) HTTP/1\.[01]\r\n(?:(?!content-length: *[1-9]|transfer-encoding)[^\r\n]+\r\n)*\r\n", re.I
)
_MOST_HEAD_BYTES = 8192
_TICK_SECONDS = 0.05
_SILENT_WORKER_SECONDS = 30
_FIRST_WORDS_SECONDS = 1  # a connection that is silent for longer is the worker's to wait for
_MOST_HELD = 4096


def raw_reply(status: HTTPStatus, body: bytes) -> bytes:
    """JSON, as the last thing said on a connection."""
    head = (
        f"HTTP/1.1 {status.value} {status.phrase}\r\nDate: {email.utils.formatdate(usegmt=True)}\r\n"
        f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    )
    return head.encode() + body


class HealthProcess:
    """The worker's end of it. Either process ends when the other does."""

    def __init__(self, listener: socket.socket, ready_paths: Collection[str]) -> None:
        self._report = multiprocessing.RawArray("d", [0, time.monotonic()])  # the worker's state, and when it said so
        self.channel, other_end = socket.socketpair()
        if not os.fork():
            try:
                self.channel.close()
                _Acceptor(listener, other_end, ready_paths, self._reported_health).run()
            finally:
                os._exit(0)
        other_end.close()

    def next_connection(self) -> tuple[socket.socket, Any]:
        message, descriptors, _, _ = socket.recv_fds(self.channel, 1, 1)
        if not message:
            os._exit(1)  # gunicorn starts both again
        with contextlib.suppress(IndexError, OSError):  # no descriptor was free, or the client has gone
            connection = socket.socket(fileno=descriptors[0])
            connection.set_inheritable(False)
            return connection, connection.getpeername()
        raise ConnectionAbortedError(errno.ECONNABORTED, "The connection was lost")

    def keep_reporting(self, health: Callable[[], Health]) -> None:
        def report() -> None:
            while True:
                self._report[:] = [_HEALTHS.index(health()), time.monotonic()]
                time.sleep(_TICK_SECONDS)

        threading.Thread(target=report, name="report-state", daemon=True).start()

    def _reported_health(self) -> Health:
        index, when = self._report
        return _HEALTHS[int(index)] if time.monotonic() - when < _SILENT_WORKER_SECONDS else ("ENGINE_FAILED", None)


class _Acceptor:
    def __init__(
        self,
        listener: socket.socket,
        channel: socket.socket,
        ready_paths: Collection[str],
        health: Callable[[], Health],
    ) -> None:
        self._listener, self._channel, self._ready_paths, self._health = listener, channel, ready_paths, health
        self._selector = selectors.DefaultSelector()
        self._silent: dict[socket.socket, float] = {}  # oldest first
        self._for_worker: deque[socket.socket] = deque()

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        with contextlib.suppress(ValueError, OSError):
            _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        for each in (self._listener, self._channel):
            each.setblocking(False)
            self._selector.register(each, selectors.EVENT_READ, each)
        while True:
            for key, _ in self._selector.select(0.005 if self._for_worker else _FIRST_WORDS_SECONDS):
                if key.data is self._channel:  # the worker never writes, so it has ended
                    return
                self._accept() if key.data is self._listener else self._direct(key.data, may_wait=True)
            while self._silent and next(iter(self._silent.values())) < time.monotonic():
                self._direct(next(iter(self._silent)), may_wait=False)
            self._hand_over()

    def _accept(self) -> None:
        try:
            connection, _ = self._listener.accept()
        except OSError:  # the client has gone, or no descriptor is free
            time.sleep(0.001)
            return
        connection.setblocking(False)
        self._silent[connection] = time.monotonic() + _FIRST_WORDS_SECONDS
        self._selector.register(connection, selectors.EVENT_READ, connection)

    def _direct(self, connection: socket.socket, may_wait: bool) -> None:
        head = b""
        with contextlib.suppress(OSError):
            head = connection.recv(_MOST_HEAD_BYTES, socket.MSG_PEEK)
            has_grown = connection.getsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT) <= len(head) < _MOST_HEAD_BYTES
            is_partial = may_wait and has_grown and head.startswith((b"G", b"H")) and b"\r\n\r\n" not in head
            # Bytes that were only looked at would keep it readable.
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, len(head) + 1 if is_partial else 1)
            if is_partial:
                return
        self._selector.unregister(connection)
        del self._silent[connection]
        if self._answered(connection, head) or len(self._for_worker) >= _MOST_HELD:
            connection.close()
        else:
            self._for_worker.append(connection)

    def _answered(self, connection: socket.socket, head: bytes) -> bool:
        request = _REQUEST.fullmatch(head)
        if not request or (path := request[2].decode().partition("?")[0]) not in (LIVE_PATH, *self._ready_paths):
            return False
        status, body = health_answer("LIVE") if path == LIVE_PATH else health_answer(*self._health())
        with contextlib.suppress(OSError):
            connection.recv(len(head))
            connection.send(raw_reply(status, body).removesuffix(body if request[1] == b"HEAD" else b""))
        return True

    def _hand_over(self) -> None:
        with contextlib.suppress(OSError):  # the worker is behind
            while self._for_worker:
                socket.send_fds(self._channel, [b"."], [self._for_worker[0].fileno()])
                self._for_worker.popleft().close()
