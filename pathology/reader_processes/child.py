"""A reader process. Each piece of work has a thread, so that a slow store holds up no other."""

import contextlib
import os
import pickle
import socket
import sys
import threading
import traceback
from collections.abc import Iterator
from typing import Any

import numpy as np

from pathembed.model import threads
from pathembed.pathology.patches import in_chunks
from pathembed.pathology.reader_processes.channel import End, Work, receive, send
from pathembed.pathology.source import Pixels


def main() -> None:
    """Ends when its parent's end of the socket closes, however the parent died."""
    parent = socket.socket(fileno=int(sys.argv[1]))
    with contextlib.suppress(EOFError, OSError):
        prepare, thread_count = receive(parent)
        prepare()
        threads.choose(thread_count)
        while (sent := socket.recv_fds(parent, 1, 1))[0]:
            for descriptor in sent[1]:
                threading.Thread(target=_answer, args=(socket.socket(fileno=descriptor),), daemon=True).start()
    os._exit(0)  # a thread may hang on a silent store


def _answer(connection: socket.socket) -> None:
    with connection, contextlib.suppress(EOFError, OSError):  # the parent no longer wants it
        work, ends = receive(connection), list[End]()
        with contextlib.closing(_run(work, ends)) as patches:  # type: ignore[type-var]
            for chunk in in_chunks(patches):
                send(connection, np.stack(chunk))
        send(connection, ends[0])


def _run(work: Work[Any], ends: list[End]) -> Iterator[Pixels]:
    try:
        ends.append(End((yield from work())))
    except Exception as error:
        ends.append(End(error=_portable(error)))


def _portable(error: Exception) -> Exception:
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(repr(error))
    copy.add_note("In a reader process:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return copy
