"""Work that goes on beside requests."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator

log = logging.getLogger(__name__)


def repeat(step: Callable[[], bool], name: str, wake: threading.Event, idle_seconds: float = 0.5) -> None:
    """Calls `step` for ever in a thread. When it says that there was nothing to do, waits for `wake` or a while."""

    def loop() -> None:
        while True:
            wake.clear()
            with _pausing_after_a_failure(name):
                if not step():
                    wake.wait(idle_seconds)

    threading.Thread(target=loop, name=name, daemon=True).start()


def in_thread(work: Callable[[], object], name: str, then: Callable[[], object]) -> None:
    """`then` is called however the work ends."""

    def run() -> None:
        with _pausing_after_a_failure(name):
            work()
        then()

    threading.Thread(target=run, name=name, daemon=True).start()


@contextlib.contextmanager
def _pausing_after_a_failure(name: str) -> Iterator[None]:
    try:
        yield
    except Exception:  # most likely a full disk; the work is still on it
        log.exception("The work on %s failed, and will be tried again", name)
        time.sleep(10)
