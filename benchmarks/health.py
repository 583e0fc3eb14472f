"""Asks for /health ten times a second, from a process of its own so that the load's threads do not delay it."""

import contextlib
import http.client
import multiprocessing
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection


@contextlib.contextmanager
def timing_health(address: tuple[str, int]) -> Iterator[list[float]]:
    """The list is filled with each answer's seconds when the block ends. A failure counts as for ever."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_ask, args=(address, theirs), daemon=True)
    process.start()
    seconds: list[float] = []
    try:
        yield seconds
    finally:
        ours.send(None)
        seconds += ours.recv()
        process.join()


def _ask(address: tuple[str, int], parent: Connection) -> None:
    seconds = []
    while not parent.poll(0.1):
        began, is_healthy = time.perf_counter(), False
        with contextlib.suppress(OSError), contextlib.closing(http.client.HTTPConnection(*address, timeout=60)) as link:
            link.request("GET", "/health")
            is_healthy = link.getresponse().status == 200
        seconds.append(time.perf_counter() - began if is_healthy else float("inf"))
    parent.send(seconds)
