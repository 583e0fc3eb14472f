"""JSON in and out of HTTP."""

import json
import zlib
from typing import Any

import flask
import orjson
from werkzeug.exceptions import BadRequest, RequestEntityTooLarge, UnsupportedMediaType


def read_json(request: flask.Request, max_bytes: int) -> Any:
    """The body, whatever its content type claims, in any encoding that an editor or shell may have saved it in."""
    data = _read(request, max_bytes)
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError:
        pass
    try:
        return json.loads(data)  # slower, but it reads byte-order marks, UTF-16, UTF-32 and NaN
    except RecursionError as error:
        raise BadRequest("The body's JSON is nested too deeply.") from error
    except UnicodeDecodeError as error:
        raise BadRequest(f"The body is not UTF-8 or UTF-16 text (at byte {error.start}). Save it as UTF-8.") from error
    except ValueError as error:
        raise BadRequest(f"The body is not valid JSON: {error}.") from error


def json_response(document: Any, status: int = 200, media_type: str = "application/json") -> flask.Response:
    """float32 arrays are written with their shortest digits, 40% less text than Python's floats."""
    return flask.Response(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), status, mimetype=media_type)


def printable(text: str, limit: int = 1024) -> str:
    """A caller's text may hold lone surrogates, which JSON cannot carry back."""
    return text[:limit].encode("utf-8", "backslashreplace").decode()


def _read(request: flask.Request, max_bytes: int) -> bytes:
    too_large = RequestEntityTooLarge(f"The body is over the limit of {max_bytes:,} bytes (--max-body-bytes).")
    if (request.content_length or 0) > max_bytes:
        raise too_large
    try:
        data = request.stream.read(max_bytes + 1)
    except OSError as error:
        raise BadRequest("The body was cut off, or its chunks are malformed.") from error
    encoding = (request.content_encoding or "identity").strip().lower()
    if len(data) <= max_bytes and encoding != "identity":
        if encoding not in ("gzip", "deflate"):
            raise UnsupportedMediaType("The body's Content-Encoding must be gzip, deflate or absent.")
        try:
            data = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(data, max_bytes + 1)
        except zlib.error as error:
            raise BadRequest(f"The body is not valid {encoding} data.") from error
    if len(data) > max_bytes:
        raise too_large
    return data
