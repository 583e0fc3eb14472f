"""JSON in and out of HTTP."""

import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import flask
import orjson
from werkzeug.exceptions import BadRequest, HTTPException, RequestEntityTooLarge, RequestTimeout, UnsupportedMediaType
from werkzeug.http import HTTP_STATUS_CODES

from pathembed.serving.process.slow_clients import PIECE_BYTES
from pathembed.serving.web import json_limits
from pathembed.serving.web.admission import overloaded
from pathembed.serving.web.request_context import RequestContext, current_request
from pathembed.serving.web.service import Service

_WEIGHT_OF_A_BYTE = 2  # as text and parsed; later parsed and decoded
_WEIGHT_OF_A_VALUE = 150


def read_json(service: Service, max_bytes: int | None = None) -> Any:
    """The current request's body, whatever its content type claims. `max_bytes` may lower the service's limit."""
    request, context, limits, data = flask.request, current_request(), service.settings, bytearray()
    limit = min(max_bytes or limits.max_body_bytes, limits.max_body_bytes)
    setting = " (--max-body-bytes)" * (limit == limits.max_body_bytes)
    too_large = f"The body is over the limit of {limit:,} bytes{setting}."
    if (request.content_length or 0) > limit:
        raise RequestEntityTooLarge(too_large)
    hold = context.held.enter_context(service.admission.bodies.share())
    try:
        with service.metrics.timed("receive"):
            arriving = _within(limit, too_large, _pieces(request, context, service))
            for piece in _within(limit, too_large, _decoded(arriving, request.content_encoding)):
                hold(_WEIGHT_OF_A_BYTE * (len(data) + len(piece)))
                data += piece
        with service.metrics.timed("parse"):
            data = json_limits.as_utf8(data)
            values = json_limits.count_values(data, limits.max_json_depth, limits.max_json_values)
            hold(_WEIGHT_OF_A_BYTE * len(data) + _WEIGHT_OF_A_VALUE * values)
            return json_limits.parse(data)
    finally:
        data.clear()  # an exception's traceback would keep it


def read_json_and_queue(service: Service) -> Any:
    """The request then holds one of the places of --max-requests. A body that is still arriving holds none."""
    service.admission.requests.require_room()
    body = read_json(service)
    current_request().held.enter_context(service.admission.requests.share(1))
    return body


def json_response(document: Any, status: int = 200, media_type: str = "application/json") -> flask.Response:
    """float32 arrays are written with their shortest digits, 40% less text than Python's floats."""
    return flask.Response(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), status, mimetype=media_type)


def problem_response(status: int, detail: str, more: dict[str, Any] | None = None) -> flask.Response:
    """RFC 7807. Application Request's examples say `details` where the RFC says `detail`."""
    text, title = printable(detail), HTTP_STATUS_CODES.get(status, "Error")
    document = {"type": "about:blank", "title": title, "status": status, "detail": text, "details": text}
    return json_response(document | (more or {}), status, "application/problem+json")


def with_headers_of(error: HTTPException, response: flask.Response) -> flask.Response:
    """Such as Retry-After, Allow and WWW-Authenticate."""
    response.headers.extend((name, value) for name, value in error.get_headers() if name != "Content-Type")
    return response


def printable(text: str, limit: int = 1024) -> str:
    """A caller's text may hold lone surrogates, which JSON cannot carry back."""
    return text[:limit].encode("utf-8", "backslashreplace").decode()


def _pieces(request: flask.Request, context: RequestContext, service: Service) -> Iterator[bytes]:
    settings, client, received = service.settings, context.client, 0
    while True:
        client.expect_to_send(min(settings.client_patience, context.seconds_left))
        try:
            piece = request.stream.read(PIECE_BYTES)
        except Exception:  # gunicorn's errors for malformed chunks and trailers have no common base
            piece = None
        client.expect_nothing()
        if service.has_given_up:
            raise service.unavailable()
        if client.cut == "crowded":
            raise overloaded("Too many clients are sending at once.")
        if client.cut or context.seconds_left < 0:
            raise RequestTimeout(
                f"The body did not arrive in time. Each {PIECE_BYTES // 1024} kB may take "
                f"{settings.client_patience:g} s, and the request {settings.request_timeout:g} s (--request-timeout)."
            )
        if piece is None or (not piece and received < (request.content_length or 0)):
            raise BadRequest("The body was cut off, or its chunks are malformed.")
        if not piece:
            context.has_read_body = True
            return
        received += len(piece)
        yield piece


def _within(limit: int, refusal: str, pieces: Iterable[bytes]) -> Iterator[bytes]:
    for piece in pieces:
        if (limit := limit - len(piece)) < 0:
            raise RequestEntityTooLarge(refusal)
        yield piece


def _decoded(pieces: Iterable[bytes], encoding: str | None) -> Iterator[bytes]:
    if (encoding := (encoding or "identity").strip().lower()) == "identity":
        yield from pieces
        return
    if encoding not in ("gzip", "deflate"):
        raise UnsupportedMediaType("The body's Content-Encoding must be gzip, deflate or absent.")
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
    try:
        for piece in pieces:
            while piece:
                if stream.eof:  # gzip files may be joined end to end
                    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
                yield stream.decompress(piece, 4 * PIECE_BYTES)
                piece = stream.unused_data if stream.eof else stream.unconsumed_tail
        yield stream.flush()
    except zlib.error as error:
        raise BadRequest(f"The body is not valid {encoding} data.") from error
    if not stream.eof:  # its checksum is at the end
        raise BadRequest(f"The body's {encoding} data is cut off.")
