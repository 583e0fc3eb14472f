"""Reader processes that log and allocate as the command's own process does."""

import functools

from pathembed.pathology.reader_processes.pool import ReaderProcesses
from pathembed.serving.process import logs, malloc_limits


def reader_processes(wanted: int | None, log_format: str = "text") -> ReaderProcesses:
    return ReaderProcesses(wanted, functools.partial(_prepare, log_format))


def _prepare(log_format: str) -> None:
    malloc_limits.limit_arenas()
    malloc_limits.reuse_free_pages()
    logs.configure(log_format)
