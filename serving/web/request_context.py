"""One request, from its head to the last byte of its reply: its ID, its deadline, what it holds, its record."""

import contextlib
import logging
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import flask

from pathembed.serving.process import logs
from pathembed.serving.process.slow_clients import PIECE_BYTES, ClientConnection, SlowClients
from pathembed.serving.settings import Limits
from pathembed.serving.web.metrics import Metrics

log = logging.getLogger(__name__)

_KEY = "pathembed.context"
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_QUIET = ("health.", "metrics.")  # asked for every few seconds


@dataclass
class RequestContext:
    id: str
    client: ClientConnection
    deadline: float
    is_late: bool  # it came after the service began to stop
    held: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)  # until the reply is sent
    route: str = "unknown"  # the name of what answered. A path may hold identifiers
    status: int = 500
    has_read_body: bool = False
    only_studies: list[str] | None = None  # of the results, for a caller with a job's key in place of the token
    facts: dict[str, Any] = field(default_factory=dict)  # for its log line

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()


def current_request() -> RequestContext:
    context: RequestContext = flask.request.environ[_KEY]
    return context


class RequestTracker:
    def __init__(self, limits: Limits, clients: SlowClients, metrics: Metrics) -> None:
        self._limits, self._clients, self._metrics = limits, clients, metrics
        self._accepted, self._changed = 0, threading.Condition()
        self.is_closed = False

    def close(self) -> None:
        with self._changed:
            self.is_closed = True

    def wait_for_accepted(self, seconds: float) -> bool:
        """Whether all that came before `close` have been answered."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._accepted, seconds)

    def follow(self, app: flask.Flask) -> None:
        inner = app.wsgi_app

        @app.after_request
        def note(response: flask.Response) -> flask.Response:
            context = current_request()
            context.route, context.status = flask.request.endpoint or context.route, response.status_code
            response.headers.update({"X-Request-Id": context.id, "X-Content-Type-Options": "nosniff"})
            has_body = flask.request.content_length or "Transfer-Encoding" in flask.request.headers
            if context.is_late or (has_body and not context.has_read_body):
                context.client.close_after_reply()
            return response

        app.wsgi_app = lambda environ, start: self._serve(inner, environ, start)  # type: ignore[method-assign,assignment]

    def _serve(self, app: WSGIApplication, environ: WSGIEnvironment, start: StartResponse) -> Iterator[bytes]:
        with self._context(environ) as context:
            reply = app(environ, start)
            context.held.callback(getattr(reply, "close", lambda: None))
            for index, piece in enumerate(_in_pieces(reply)):
                if index and context.seconds_left < 0:  # a slow reader would keep its place in the queue
                    context.client.shut(socket.SHUT_RDWR)
                context.client.expect_to_read(self._limits.client_patience)
                yield piece
            context.client.expect_to_read(self._limits.client_patience)  # a reply without a body is sent after this

    @contextlib.contextmanager
    def _context(self, environ: WSGIEnvironment) -> Iterator[RequestContext]:
        began, client = time.monotonic(), self._clients.current
        client.expect_nothing()
        given = environ.get("HTTP_X_REQUEST_ID", "")
        name = given if re.fullmatch(r"[A-Za-z0-9._-]{8,64}", given) else uuid.uuid4().hex
        with self._changed:
            context = environ[_KEY] = RequestContext(name, client, began + self._limits.request_timeout, self.is_closed)
            self._accepted += not context.is_late
        try:
            with logs.about_request(context.id, _trace(environ)), context.held:
                context.held.callback(self._record, context, environ["REQUEST_METHOD"], began)
                yield context
        finally:
            with self._changed:
                self._accepted -= not context.is_late
                self._changed.notify_all()

    def _record(self, context: RequestContext, method: str, began: float) -> None:
        seconds, method = time.monotonic() - began, method if method in _METHODS else "OTHER"
        self._metrics.requests.labels(context.route, context.status).inc()
        self._metrics.request_seconds.labels(context.route).observe(seconds)
        if not context.route.startswith(_QUIET):
            request = {"requestMethod": method, "status": context.status, "latency": f"{seconds:.3f}s"}
            level = logging.INFO if context.status < 500 else logging.WARNING
            fields = {"httpRequest": request, "route": context.route, **context.facts}
            log.log(
                level, "%s %s: %d in %.3f s", method, context.route, context.status, seconds, extra={"fields": fields}
            )


def _trace(environ: WSGIEnvironment) -> str | None:
    stated = environ.get("HTTP_TRACEPARENT") or environ.get("HTTP_X_CLOUD_TRACE_CONTEXT", "")
    match = re.match(r"(?:00-)?([0-9a-f]{32})\b", stated)
    return match[1] if match else None


def _in_pieces(reply: Iterable[bytes]) -> Iterator[bytes]:
    for chunk in reply:
        yield from (chunk[start : start + PIECE_BYTES] for start in range(0, len(chunk), PIECE_BYTES))
