"""All that depends on gunicorn, much of it on its internals. Read this before an upgrade; a test says what changed.

Its threaded worker is made to withstand slow clients, to take connections from the health process, and to leave
stopping to the application.
"""

import contextlib
import logging
import os
import signal
import socket
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

import flask
import orjson
from gunicorn.app.base import BaseApplication
from gunicorn.arbiter import Arbiter
from gunicorn.errors import HaltServer
from gunicorn.glogging import Logger
from gunicorn.http import errors
from gunicorn.workers.gthread import ThreadWorker

from pathembed.serving.predict.error_codes import INVALID_REQUEST, STATUS_CODES
from pathembed.serving.process.exiting import exit_at_once
from pathembed.serving.process.health_process import HealthProcess, raw_reply
from pathembed.serving.process.slow_clients import MAX_WAITS, PIECE_BYTES, ClientConnection
from pathembed.serving.web.health import ready_paths
from pathembed.serving.web.service import Service

log = logging.getLogger(__name__)

_THREADS_FOR_QUICK_REQUESTS = 128
_IDLE_CONNECTIONS = 400
_LINGER_SECONDS = 10
_REFUSALS = (
    (errors.LimitRequestLine, HTTPStatus.REQUEST_URI_TOO_LONG, "The path and query are too long."),
    (errors.LimitRequestHeaders, HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, "The headers are too many or too long."),
    ((errors.ParseException, ssl.SSLError), HTTPStatus.BAD_REQUEST, "The request is not valid HTTP ({kind})."),
    (BaseException, HTTPStatus.INTERNAL_SERVER_ERROR, "The service failed; the cause is in its log."),
)


@dataclass(frozen=True)
class Hooks:
    create_app: Callable[[], flask.Flask]
    on_start: Callable[[], None]  # in the worker, once the port is open
    on_stop: Callable[[], None]  # in the worker's signal handler; it must end the process, and must not wait
    may_restart: Callable[[], bool]  # in the master, when the worker has died


def run(service: Service, hooks: Hooks, bind: str, tls: dict[str, str], stop_seconds: int) -> None:
    def halt_unless_it_may_restart(arbiter: Any, _worker: Any) -> None:
        if not hooks.may_restart() and arbiter.LISTENERS:
            raise HaltServer("the model did not load.", 1)

    threads = service.settings.max_requests + MAX_WAITS + _THREADS_FOR_QUICK_REQUESTS  # started as they are needed
    settings = {
        "bind": bind,
        "workers": 1,  # whatever WEB_CONCURRENCY says
        "worker_class": _Worker,
        "forwarder_headers": "",
        "threads": threads,
        "worker_connections": threads + _IDLE_CONNECTIONS,
        "timeout": 120,  # of the worker's heartbeat, not of a request
        "graceful_timeout": stop_seconds,
        "keepalive": 75,
        "loglevel": "warning",
        "logger_class": _OurLogs,
        "proc_name": "pathembed",
        "control_socket_disable": True,
        "post_worker_init": lambda _worker: hooks.on_start(),
        "worker_exit": lambda _arbiter, worker: worker.pid == os.getpid() and exit_at_once(0),
        "child_exit": halt_unless_it_may_restart,
        **tls,
    }
    _Master(_Application(service, hooks, settings)).run()


class _Application(BaseApplication):  # type: ignore[misc]
    def __init__(self, service: Service, hooks: Hooks, settings: dict[str, Any]) -> None:
        self.service, self.hooks, self._settings = service, hooks, settings
        super().__init__()

    def load_config(self) -> None:
        for name, value in self._settings.items():
            self.cfg.set(name, value)

    def load(self) -> flask.Flask:
        return self.hooks.create_app()


class _OurLogs(Logger):  # type: ignore[misc]
    def setup(self, cfg: Any) -> None:
        handlers = list(self.error_log.handlers)
        super().setup(cfg)
        self.error_log.handlers = handlers


class _Master(Arbiter):  # type: ignore[misc]
    """gunicorn's signals for reloading and scaling would start a second worker beside the one that has the data."""

    handle_hup = Arbiter.handle_term

    def handle_usr2(self) -> None:
        pass

    handle_ttin = handle_ttou = handle_usr2

    def start(self) -> None:
        try:
            super().start()
        except SystemExit:  # after five tries, each of which gunicorn has logged with its cause
            log.error("Cannot listen on %s. Stop what has that port, or give another --port or --host.", *self.cfg.bind)
            raise


class _Listener:
    """What the worker takes for its listening socket. The connections come from the health process."""

    def __init__(self, listener: socket.socket, health_process: HealthProcess) -> None:
        channel = health_process.channel
        self.getsockname, self.accept = listener.getsockname, health_process.next_connection
        self.fileno, self.setblocking, self.close = channel.fileno, channel.setblocking, channel.close


class _Worker(ThreadWorker):  # type: ignore[misc]
    def init_process(self) -> None:
        service, (listener,) = self.app.service, self.sockets  # type: ignore[has-type]
        health_process = HealthProcess(listener.sock, ready_paths(service.platform))  # before any thread starts
        self.sockets = [_Listener(listener.sock, health_process)]
        health_process.keep_reporting(service.health)
        super().init_process()

    def init_signals(self) -> None:
        super().init_signals()
        signal.signal(signal.SIGHUP, self.handle_exit)

    def handle_exit(self, *_: object) -> None:
        self.app.hooks.on_stop()

    def is_parent_alive(self) -> bool:
        """gunicorn would stop accepting, and leave health green."""
        if not super().is_parent_alive():
            self.app.hooks.on_stop()
        return True

    def handle(self, conn: Any) -> Any:
        client = self.app.service.clients.attach(lambda: conn.sock)
        conn.data_ready = True  # otherwise gunicorn parks a silent connection where we cannot cut it off
        client.expect_to_send(self.app.service.settings.client_patience)
        try:
            if not (is_kept := super().handle(conn)):
                self._linger(client, conn.sock)
            return is_kept
        finally:
            client.expect_nothing()

    def handle_request(self, req: Any, conn: Any) -> Any:
        self.app.service.clients.current.close_after_reply = req.force_close
        return super().handle_request(req, conn)

    def handle_error(self, _req: Any, connection: socket.socket, _address: Any, error: BaseException) -> None:
        """gunicorn's own reply and log line quote what was sent, which may be a token."""
        status, words = next((status, words) for kind, status, words in _REFUSALS if isinstance(error, kind))
        problem = {
            "code": STATUS_CODES.get(status, INVALID_REQUEST),
            "description": words.format(kind=type(error).__name__),
        }
        log.log(
            logging.ERROR if status >= 500 else logging.INFO,
            "%s",
            problem["description"],
            exc_info=status >= 500 and error,
        )
        self.app.service.metrics.requests.labels("unknown", status.value).inc()
        with contextlib.suppress(OSError):
            connection.sendall(raw_reply(status, orjson.dumps({"error": problem})))

    def _linger(self, client: ClientConnection, connection: socket.socket) -> None:
        """A client reads a refusal only after sending its whole body.

        gunicorn would wait for a little of that, and on the thread that accepts connections.
        """
        deadline = time.monotonic() + self.app.service.settings.request_timeout
        with contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_WR)
            while not client.cut and time.monotonic() < deadline:
                client.expect_to_send(_LINGER_SECONDS)
                if not connection.recv(PIECE_BYTES):
                    break
        client.shut(socket.SHUT_RDWR)
