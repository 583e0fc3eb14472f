"""--queue-seconds: a request that would wait too long for the encoder is told so at once."""

import contextlib
import math
import threading
from collections.abc import Iterator

from werkzeug.exceptions import TooManyRequests

from model.scheduling import Caller, patches_before


class WaitLimit:
    def __init__(self, seconds: float | None) -> None:
        self._seconds, self._lock = seconds, threading.Lock()
        self._admitted: set[Caller] = set()

    @contextlib.contextmanager
    def admitting(self, caller: Caller, rate: float | None) -> Iterator[None]:
        """A request's own patches do not count, so an idle service takes one of any size."""
        with self._lock:
            if self._seconds and rate and (wait := patches_before(caller, self._admitted) / rate) > self._seconds:
                raise TooManyRequests(
                    f"The request would wait about {wait:.1f} s for the encoder; the limit is {self._seconds:g} s "
                    "(--queue-seconds). Try again after Retry-After.",
                    retry_after=math.ceil(wait - self._seconds),
                )
            self._admitted.add(caller)
        try:
            yield
        finally:
            with self._lock:
                self._admitted.remove(caller)
