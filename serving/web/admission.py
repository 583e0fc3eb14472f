"""Which requests get 429: how much work the service takes on at once, and how much memory that work may hold.

A request takes its shares in one order: body, a place in the queue, a download, pixels. It is refused the first two
and waits for the others, so no two requests can wait on each other.
"""

import contextlib
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator

from werkzeug.exceptions import TooManyRequests

from pathembed.model.batch_order import Caller, patches_before
from pathembed.model.errors import AbandonedError
from pathembed.serving.settings import Limits

RETRY_SECONDS = 2
_POLL_SECONDS = 0.2
_FREE_BODY_BYTES = 1_000_000  # so that large bodies cannot keep small ones out
_SMALL_CLAIM_BYTES = 16_000_000
_SPARE_THREADS = 64

Resize = Callable[[int], None]


def overloaded(cause: str) -> TooManyRequests:
    return TooManyRequests(f"{cause} Try again in a moment.", retry_after=RETRY_SECONDS)


class Allowance:
    """An amount that holders share, refusing whoever would exceed it. A sole holder may exceed it."""

    def __init__(self, total: int, refusal: str, free: int = 0) -> None:
        self._total, self._refusal, self._free, self._lock = total, refusal, free, threading.Lock()
        self.used = 0

    def require_room(self) -> None:
        if self.used >= self._total:
            raise overloaded(self._refusal)

    @contextlib.contextmanager
    def share(self, amount: int = 0) -> Iterator[Resize]:
        held = 0

        def resize(wanted: int) -> None:
            nonlocal held
            wanted = max(0, wanted - self._free)
            with self._lock:
                others = self.used - held
                if wanted > held and others and others + wanted > self._total:
                    self.used, held = others, 0  # at once, or those that grow beside it would be refused too
                    raise overloaded(self._refusal)
                self.used, held = others + wanted, wanted

        resize(amount)
        try:
            yield resize
        finally:
            resize(0)


class Budget:
    """Bytes that holders wait for in turn. Small claims have a part of their own, so they never wait for large ones."""

    def __init__(self, total: int) -> None:
        self._totals = total - total // 4, total // 4  # these three are indexed by whether the claim is small
        self._used = [0, 0]
        self._lines: tuple[deque[object], deque[object]] = deque(), deque()
        self._changed = threading.Condition()

    @property
    def used(self) -> int:
        return sum(self._used)

    @contextlib.contextmanager
    def claim(self, amount: int, has_left: Callable[[], bool]) -> Iterator[Resize]:
        """Gives a function that lowers the claim. One above the whole budget is met when it is alone."""
        part, turn = amount <= _SMALL_CLAIM_BYTES, object()
        with self._changed:
            (line := self._lines[part]).append(turn)
            try:
                while line[0] is not turn or (self._used[part] and self._used[part] + amount > self._totals[part]):
                    self._changed.wait(_POLL_SECONDS)
                    if has_left():
                        raise AbandonedError
                self._used[part] += amount
            finally:
                line.remove(turn)
                if line:
                    self._changed.notify_all()

        def lower(wanted: int) -> None:
            nonlocal amount
            with self._changed:
                self._used[part] -= amount - min(wanted, amount)
                amount = min(wanted, amount)
                self._changed.notify_all()

        try:
            yield lower
        finally:
            lower(0)


class WaitLimit:
    """--queue-seconds: a request that would wait too long for the encoder is told so at once."""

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


class Admission:
    def __init__(self, limits: Limits) -> None:
        memory, requests, patches = limits.memory_bytes, limits.max_requests, limits.max_queued_patches
        self.bodies = Allowance(
            memory * 35 // 100, "Other requests' bodies fill the service's memory (--memory-bytes).", _FREE_BODY_BYTES
        )
        self.requests = Allowance(requests, f"The queue is full, with {requests:,} requests (--max-requests).")
        self.patches = Allowance(patches, f"The queue is full: it takes {patches:,} patches (--max-queued-patches).")
        self.waits = WaitLimit(limits.queue_seconds)
        self.downloads, self.pixels = Budget(memory * 15 // 100), Budget(memory // 2)
        self.spare_threads = threading.Semaphore(_SPARE_THREADS)  # for a request's instances beyond the first
