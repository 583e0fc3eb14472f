"""Starts reader processes, gives each piece of work to the least busy, and replaces one that dies."""

import contextlib
import logging
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Iterator

from pathembed.model import threads
from pathembed.net.cancellation import shut_down
from pathembed.pathology.errors import ReaderProcessError
from pathembed.pathology.parallel import WAITING_POOL
from pathembed.pathology.reader_processes.channel import End, Work, receive, send
from pathembed.pathology.source import Pixels

log = logging.getLogger(__name__)

_CORES_FOR_EACH = 4  # about what one GIL keeps busy
_MOST_BY_DEFAULT = 8
_PROGRAM = "from pathembed.pathology.reader_processes.child import main; main()"


class _Process:
    def __init__(self, prepare: Callable[[], object], thread_count: int) -> None:
        self.busy = 0
        self.control, theirs = socket.socketpair()
        with theirs:
            # -P: a user's own numpy.py is not ours. A session of its own: Ctrl-C is for the parent to handle.
            command = [sys.executable, "-P", "-c", _PROGRAM, str(theirs.fileno())]
            streams = subprocess.DEVNULL
            self.child = subprocess.Popen(
                command, stdin=streams, stdout=streams, pass_fds=[theirs.fileno()], start_new_session=True
            )
        send(self.control, (prepare, thread_count))


class ReaderProcesses:
    """There are none until `start`. `prepare` runs first in each, and must survive pickling."""

    def __init__(self, wanted: int | None, prepare: Callable[[], object]) -> None:
        self._wanted, self._prepare, self._lock = wanted, prepare, threading.Lock()
        self._processes: list[_Process] = []
        self._threads = 0

    def __len__(self) -> int:
        return len(self._processes)

    def start(self, has_gpu: bool) -> None:
        """A CPU's engine is far slower than one process reads, so by default only a GPU gets any."""
        fitting = min(threads.count() // _CORES_FOR_EACH, _MOST_BY_DEFAULT)
        count = (fitting if has_gpu and fitting > 1 else 0) if self._wanted is None else self._wanted
        with self._lock:
            if count and not self._processes:
                log.info("Reader processes: %d", count)
                self._threads = min(threads.count(), max(2, 2 * threads.count() // count))
                self._processes = [_Process(self._prepare, self._threads) for _ in range(count)]

    def close(self) -> None:
        with self._lock:
            while self._processes:
                (process := self._processes.pop()).control.close()
                process.child.kill()
                process.child.wait()

    @contextlib.contextmanager
    def reading[R](self, work: Work[R]) -> Iterator[Reading[R]]:
        """The work begins at once, and stays a little ahead of its consumer."""
        with contextlib.ExitStack() as cleanup:
            ours, theirs = map(cleanup.enter_context, socket.socketpair())
            cleanup.callback(shut_down, ours)
            with self._lock, theirs, contextlib.suppress(OSError):  # a reader that has just died shows as EOFError
                process = self._least_busy()
                process.busy += 1
                cleanup.callback(self._release, process)
                socket.send_fds(process.control, [b"."], [theirs.fileno()])
            yield Reading(ours, work)

    def _least_busy(self) -> _Process:
        for index, process in enumerate(self._processes):
            if (status := process.child.poll()) is not None:
                log.warning("A reader process ended with status %d, and is replaced", status)
                process.control.close()
                self._processes[index] = _Process(self._prepare, self._threads)
        return min(self._processes, key=lambda each: each.busy)

    def _release(self, process: _Process) -> None:
        with self._lock:
            process.busy -= 1


class Reading[R]:
    result: R  # once the patches have run out

    def __init__(self, connection: socket.socket, work: Work[R]) -> None:
        self._connection = connection
        with _expecting_life():
            send(connection, work)

    def patches(self) -> Generator[Pixels]:
        while not isinstance(message := self._receive(), End):
            yield from message
        self._end(message)

    def patches_ahead(self) -> Generator[Pixels]:
        """For a consumer that takes from several readings in turn, none of which should wait for it."""
        coming = WAITING_POOL.submit(self._receive)

        def patches() -> Generator[Pixels]:
            nonlocal coming
            while not isinstance(message := coming.result(), End):
                coming = WAITING_POOL.submit(self._receive)
                yield from message
            self._end(message)

        return patches()

    def _receive(self) -> Pixels | End:
        with _expecting_life():
            return receive(self._connection)  # type: ignore[no-any-return]

    def _end(self, end: End) -> None:
        if end.error:
            raise end.error
        self.result = end.result


@contextlib.contextmanager
def _expecting_life() -> Iterator[None]:
    try:
        yield
    except (EOFError, OSError) as error:
        raise ReaderProcessError(
            "A reader process ended before its work was done. If memory ran out, lower --readers. Try again."
        ) from error
