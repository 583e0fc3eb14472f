"""gunicorn's threaded worker, made to bear slow clients and to leave stopping to the application."""

import contextlib
import logging
import signal
import socket
import ssl
import time
from http import HTTPStatus
from typing import Any

import orjson
from gunicorn.http import errors
from gunicorn.workers.gthread import ThreadWorker

from serving.clients import PIECE_BYTES, Client
from serving.doorway import Doorway, raw_reply
from serving.health import ready_paths
from serving.predict.codes import INVALID_REQUEST, STATUS_CODES

log = logging.getLogger(__name__)

_LINGER_SECONDS = 10
_REFUSALS = (
    (errors.LimitRequestLine, HTTPStatus.REQUEST_URI_TOO_LONG, "The path and query are too long."),
    (errors.LimitRequestHeaders, HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, "The headers are too many or too long."),
    ((errors.ParseException, ssl.SSLError), HTTPStatus.BAD_REQUEST, "The request is not valid HTTP ({kind})."),
    (BaseException, HTTPStatus.INTERNAL_SERVER_ERROR, "The service failed; the cause is in its log."),
)


class Worker(ThreadWorker):  # type: ignore[misc]
    def init_process(self) -> None:
        service, (listener,) = self.app.service, self.sockets  # type: ignore[has-type]
        self.sockets = [doorway := Doorway(listener.sock, ready_paths(service.platform))]  # before any thread starts
        doorway.keep_reporting(service.health)
        super().init_process()

    def init_signals(self) -> None:
        super().init_signals()
        signal.signal(signal.SIGHUP, self.handle_exit)

    def handle_exit(self, *_: object) -> None:
        self.app.drain()

    def is_parent_alive(self) -> bool:
        """gunicorn would stop accepting, and leave health green."""
        if not super().is_parent_alive():
            self.app.drain()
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

    def _linger(self, client: Client, connection: socket.socket) -> None:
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
