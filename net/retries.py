"""When a store that is down or over its quota is tried again, and when it is given up."""

import contextlib
import itertools
import logging
import random
import threading
import time
from collections.abc import Callable, Hashable, Iterator

from pathembed.net.errors import StoreDownError, StoreError, StoreTimeoutError

log = logging.getLogger(__name__)


_QUICK_PAUSES = (0.1, 0.4, 1.5)
_QUICK_SECONDS = 5  # in all, whatever Retry-After asks for
LONGEST_PAUSE = 30
_MOST_TIMEOUTS = 10


def back_off(troubled_for: float, longest: float = LONGEST_PAUSE, asked: float = 0) -> float:
    """A pause grows with the trouble's length. Jitter keeps those who failed together from coming back together."""
    return max(min(max(1.0, troubled_for / 2), longest) * random.uniform(0.7, 1), asked * random.uniform(1, 1.1))


def last_quick_try() -> Callable[[], bool]:
    """To call once after each failure: whether `retrying` may now have used up its quick tries, by count or by time."""
    began, failures = time.monotonic(), itertools.count(1)
    return lambda: next(failures) > len(_QUICK_PAUSES) or time.monotonic() - began + max(_QUICK_PAUSES) > _QUICK_SECONDS


class DownStores:
    """For one request or job, whose many parts would each wait for a dead store anew."""

    def __init__(self, failures_in_a_row: int) -> None:
        self._most, self._failures = failures_in_a_row, dict[Hashable, list[tuple[str, int | None, float]]]()

    @contextlib.contextmanager
    def unless_down(self, store: Hashable) -> Iterator[None]:
        failures = self._failures.setdefault(store, [])
        for message, status, asked in failures[-1:]:
            if len(failures) >= self._most or asked > _QUICK_SECONDS:
                raise StoreDownError(f"The store was not asked again. {message}", status, asked)
        try:
            yield
        except StoreDownError as error:
            if error.status != 500:  # which may be about that part alone
                failures.append((str(error), error.status, error.retry_after))
            raise
        failures.clear()


class _Outages:
    """What this process has seen of each store, so that a cohort waits once for a dead one and not for each slide."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._spans: dict[str, tuple[float, float] | None] = {}  # of the stores that have ever answered

    def note_answer(self, store: str) -> None:
        with self._lock:
            self._spans[store] = None

    def note_failure(self, store: str, error: StoreDownError, patience: float) -> float | None:
        """When the outage began. None if nothing has ever answered there: the address is more likely wrong."""
        now = time.monotonic()
        with self._lock:
            if store not in self._spans and error.status is None:
                return None
            began, latest = self._spans.get(store) or (now, now)
            began = began if now - latest < patience else now
            self._spans[store] = began, now
        return began


_outages = _Outages()


def retrying[T](
    attempt: Callable[[], T], store: str, patience: float, sleep: Callable[[float], None] = time.sleep
) -> T:
    """A few quick tries, and then slower ones for as many seconds as `patience` gives."""
    quick_pauses, timeouts, first_failure, has_warned = iter(_QUICK_PAUSES), 0, None, False
    while True:
        try:
            result = attempt()
        except StoreDownError as error:
            failure = error
        except StoreError as refusal:
            if patience and refusal.status:
                _outages.note_answer(store)
            raise
        else:
            if patience:
                _outages.note_answer(store)
            return result
        now, is_timeout = time.monotonic(), isinstance(failure, StoreTimeoutError)
        first_failure, timeouts = first_failure or now, timeouts + is_timeout
        began = _outages.note_failure(store, failure, patience) if patience else None
        pause = max(next(quick_pauses, _QUICK_SECONDS * 2) * random.uniform(0.7, 1), failure.retry_after)
        if is_timeout or now + pause > first_failure + _QUICK_SECONDS:
            lasted = now - min(began or now, first_failure)
            left = patience / (2 if failure.status == 500 else 1) - lasted  # a broken instance gives 500 too
            if began is None or left <= failure.retry_after or timeouts == _MOST_TIMEOUTS:
                raise failure
            pause = min(back_off(0 if is_timeout else lasted, asked=failure.retry_after), left)
            if not has_warned:
                log.warning("%s Trying again for up to %.0f s (--store-retry-seconds).", failure, left)
            has_warned = True
        sleep(pause)
