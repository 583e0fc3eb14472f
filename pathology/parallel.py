"""Ordered parallel work that runs only a little ahead of its consumer, so that memory stays bounded."""

import functools
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor

from pathembed.model import threads as thread_count

CORES = thread_count.usable_cores()  # how far it pays to work ahead


class _PixelPool(Executor):
    """Sized when it is used, since --threads is not known when it is imported."""

    def submit[R, **P](self, fn: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Future[R]:
        return _pool_of(thread_count.count()).submit(fn, *args, **kwargs)


_pool_of = functools.lru_cache(1)(functools.partial(ThreadPoolExecutor, thread_name_prefix="pixels"))

# For decoding, colour and resizing, whose libraries release the GIL. Its tasks never wait on anything.
PIXEL_POOL = _PixelPool()

# For work that waits, as on a network. No task queues behind another, so one slow store holds up nobody else.
WAITING_POOL = ThreadPoolExecutor(sys.maxsize, "waiting")


def map_ahead[T, R](function: Callable[[T], R], items: Iterable[T], pool: Executor, ahead: int) -> Iterator[R]:
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def map_in_shares[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """For many small pieces of pixel work: a share for each thread costs less than a task for each piece."""
    step = max(1, -(-len(items) // thread_count.count()))
    shares = [items[start : start + step] for start in range(0, len(items), step)]
    return [each for results in PIXEL_POOL.map(lambda share: list(map(function, share)), shares) for each in results]


def map_in_threads[T, R](function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """For work that waits on a network."""
    return map_ahead(function, items, WAITING_POOL, threads - 1)
