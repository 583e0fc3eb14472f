"""Work that goes on beside requests."""

import logging
import threading
import time
from collections.abc import Callable

log = logging.getLogger(__name__)


def repeat(step: Callable[[], bool], name: str, wake: threading.Event, idle_seconds: float = 0.5) -> None:
    """Calls `step` for ever in a thread. When it says that there was nothing to do, waits for `wake` or a while."""

    def loop() -> None:
        while True:
            wake.clear()
            try:
                if not step():
                    wake.wait(idle_seconds)
            except Exception:  # most likely a full disk; the work is still on it
                log.exception("The work on %s failed, and will be tried again", name)
                time.sleep(10)

    threading.Thread(target=loop, name=name, daemon=True).start()
