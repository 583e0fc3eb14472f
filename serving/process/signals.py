"""Stops a command on a signal, whichever thread the kernel gives it to.

Python runs a handler only in the main thread, and does not wake that thread when another one got the signal.
`serve` does without this: gunicorn's processes wake every second.
"""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

from pathembed.serving.process.exiting import exit_at_once

_STOPPING = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_SECONDS_TO_CLEAN_UP = 5


class Stopped(BaseException):
    """Raised once in the main thread, so that what it holds is cleaned up."""


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[None]:
    """After a signal the process ends with the block, and waits for no thread: one may hang on a silent store."""
    received: list[int] = []

    def stop(number: int, _frame: object) -> None:
        if not received:
            received.append(number)
            raise Stopped

    numbers = [each for each in _STOPPING if signal.getsignal(each) != signal.SIG_IGN]  # as under nohup
    arrivals, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    threading.Thread(target=_wake_main_thread, args=(arrivals,), name="signals", daemon=True).start()
    try:
        for number in numbers:
            signal.signal(number, stop)
        yield
    finally:
        if received:
            _end(received[0])
        for number in numbers:  # the interpreter's exit may yet wait for a pool's threads
            signal.signal(number, lambda number, _frame: _end(number))


def _wake_main_thread(arrivals: int) -> None:
    while (number := os.read(arrivals, 1)[0]) not in _STOPPING:
        pass
    deadline = time.monotonic() + _SECONDS_TO_CLEAN_UP
    while time.monotonic() < deadline:  # again and again, since one that comes just before a wait does not end it
        signal.pthread_kill(threading.main_thread().ident or 0, number)
        time.sleep(0.2)
    os._exit(128 + number)  # the main thread is in a library's code, or its cleaning up hangs


def _end(number: int) -> NoReturn:
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        sys.stdout.flush()
    if number != signal.SIGINT:  # a supervisor takes death by its own signal for a clean stop
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)  # which a container's first process survives
    exit_at_once(128 + number)
