"""JSON text from a caller, measured before it is parsed: a few megabytes of brackets would become gigabytes."""

import codecs
import gc
import json
import threading
import time
from typing import Any

import numpy as np
import orjson
from werkzeug.exceptions import BadRequest, RequestEntityTooLarge

_STEP_BYTES = 1 << 20  # other threads run between steps
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},'))
_DEPTH_CHANGE = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)
# Parsing holds Python's global lock throughout, and any other request needs that lock dozens of times. So large texts
# are parsed one at a time, with a pause after each.
_PARSING = threading.Lock()
_QUICK_BYTES = 20_000
_LONGEST_PAUSE = 0.2


def as_utf8(data: bytearray) -> bytearray:
    """From any encoding that an editor or shell may have saved it in."""
    if data.startswith(b"\x1f\x8b"):
        raise BadRequest("The body is gzipped. Send the header Content-Encoding: gzip.")
    if (encoding := json.detect_encoding(data[:4])) == "utf-8":
        return data
    decoder, result = codecs.getincrementaldecoder(encoding)(), bytearray()
    try:
        for start in range(0, len(data), _STEP_BYTES):
            result += decoder.decode(data[start : start + _STEP_BYTES], start + _STEP_BYTES >= len(data)).encode()
    except UnicodeError as error:
        raise BadRequest(f"The body begins as {encoding} text, but is not. Save it as UTF-8.") from error
    return result


def count_values(data: bytearray, max_depth: int, max_values: int) -> int:
    """Counted by commas and opening brackets outside strings."""
    depth, values, in_string, escaping = 0, 1, False, False
    for start in range(0, len(data), _STEP_BYTES):
        step = bytes(data[start : start + _STEP_BYTES])
        if escaping or b"\\" in step:
            step = (b"\\" * escaping + step).replace(b"\\\\", b"")
            step, escaping = step.replace(b'\\"', b""), step.endswith(b"\\")
        if in_string and b'"' not in step:
            continue
        marks = np.frombuffer(step.translate(None, _NOT_STRUCTURE), np.uint8)
        is_quote = marks == ord('"')
        is_inside = np.logical_xor.accumulate(is_quote) ^ in_string
        changes = _DEPTH_CHANGE[marks[~(is_inside | is_quote)]]
        if depth + changes.cumsum(dtype=np.int32).max(initial=0) > max_depth:
            raise BadRequest(f"The body's JSON is nested more than {max_depth} deep (--max-json-depth).")
        if (values := values + int(np.count_nonzero(changes >= 0))) > max_values:
            raise RequestEntityTooLarge(f"The body's JSON has more than {max_values:,} values (--max-json-values).")
        depth, in_string = depth + int(changes.sum()), bool(is_inside[-1]) if len(marks) else in_string
    return values


def parse(data: bytearray) -> Any:
    if len(data) <= _QUICK_BYTES:
        return _parse(data)
    with _PARSING:
        began = time.monotonic()
        gc.disable()  # it would look through the growing document again and again
        try:
            return _parse(data)
        finally:
            gc.enable()
            time.sleep(min(time.monotonic() - began, _LONGEST_PAUSE) / 2)


def _parse(data: bytearray) -> Any:
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError:
        pass
    try:
        return json.loads(data.decode())  # slower, but it reads NaN and half of a surrogate pair
    except UnicodeDecodeError as error:
        raise BadRequest(f"The body is not UTF-8 or UTF-16 text (at byte {error.start}). Save it as UTF-8.") from None
    except ValueError as error:
        raise BadRequest(f"The body is not valid JSON: {error}.") from None
