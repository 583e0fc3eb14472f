"""Where log lines go, in what form, and what is kept out of them."""

import contextlib
import contextvars
import datetime
import json
import logging
import sqlite3
import sys
import traceback
import warnings
from collections.abc import Iterator

from pathembed.model.errors import ModelError
from pathembed.pathology.file_names import showable

_request: contextvars.ContextVar[dict[str, str] | None] = contextvars.ContextVar("request", default=None)


def configure(form: str = "text") -> None:
    """Only our own loggers are heard: libraries log URLs and DICOM values, which may identify a patient."""
    warnings.filterwarnings("ignore", module="pydicom|pynetdicom|highdicom")
    handler = _Stderr()
    is_json = form == "json" or (form == "auto" and not sys.stderr.isatty())
    handler.setFormatter(_Json() if is_json else _Text("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    logging.getLogger().addHandler(logging.NullHandler())
    for name, level in (("pathembed", logging.INFO), ("gunicorn.error", logging.WARNING)):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(level)


@contextlib.contextmanager
def about_request(request_id: str, trace: str | None) -> Iterator[None]:
    _request.set({"requestId": request_id} | ({"logging.googleapis.com/trace": trace} if trace else {}))
    try:
        yield
    finally:
        _request.set(None)


class _Stderr(logging.Handler):
    """Writes to whatever standard error is now, which a progress bar replaces while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):  # a full disk or a closed pipe must not fail the work
            print(f"{self.format(record).rstrip()}\n", end="", file=sys.stderr, flush=True)


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        record.message = "\n".join(map(showable, record.getMessage().split("\n")))  # it may quote a file's name
        record.asctime = self.formatTime(record, self.datefmt)
        request = _request.get()
        return self.formatMessage(record) + (f" [{request['requestId']}]" if request else "") + _stack(record)


class _Json(logging.Formatter):
    """With the names that Cloud Logging reads."""

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.datetime.fromtimestamp(record.created, datetime.UTC).isoformat(timespec="milliseconds")
        line = {"severity": record.levelname, "time": time, "message": record.getMessage() + _stack(record)}
        return json.dumps(line | (_request.get() or {}) | getattr(record, "fields", {}))


def _stack(record: logging.LogRecord) -> str:
    """Where it failed and the kind of failure. Most exceptions' own words may quote a token or a patient's data."""
    error, lines = record.exc_info and record.exc_info[1], list[str]()
    while error and len(lines) < 10:
        is_safe = isinstance(error, ModelError | sqlite3.Error | ImportError)
        words = str(error) if is_safe else error.strerror if isinstance(error, OSError) else None
        frames = "".join(traceback.format_tb(error.__traceback__))
        lines.insert(0, f"\nTraceback (most recent call last):\n{frames}{type(error).__name__}: {words or '...'}")
        error = error.__cause__
    return "".join(lines)
