"""The one queue between all callers and the engine.

There is no timer: a batch is whatever queued while the engine was busy. model/batch_order.py decides who goes next.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field

import numpy as np

from pathembed.model.arrays import Chunk, Vectors
from pathembed.model.batch_order import Caller, Order, first_of
from pathembed.model.engines.interface import Engine
from pathembed.model.errors import AbandonedError, EngineFaultError, ModelError

_CHUNKS_AHEAD = 2  # queued for each stream while its reader prepares the next; twice that for a whole slide
_CAPACITY = 512  # patches: 77 MB of 224 pixels
_POLL_SECONDS = 0.2
_RATE_PATCHES = 256  # about so many of the latest count toward the rate


@dataclass(eq=False)
class _Entry:
    patches: Chunk
    vectors: Vectors
    taken: int = 0
    finished: int = 0
    error: Exception | None = None
    done: threading.Event = field(default_factory=threading.Event)
    queued_at: float = field(default_factory=time.monotonic)


_Share = tuple[_Entry, slice]
BatchObserver = Callable[[int, float, float], object]  # patches, seconds that the oldest waited, seconds in the engine


class Batcher:
    def __init__(self, engine: Engine, capacity: int = _CAPACITY) -> None:
        self._engine, self._capacity = engine, capacity
        lock = threading.Lock()
        self._work, self._room = threading.Condition(lock), threading.Condition(lock)
        self._queues: dict[Caller, deque[_Entry]] = {}  # none is empty
        self._queued, self._order = 0, Order()
        self._recent_patches = self._recent_seconds = 0.0
        self._running: dict[int, float] = {}  # for each busy lane, when its batch began
        self.fault: str | None = None  # once set, every caller fails with it
        self.observer: BatchObserver = lambda patches, waited, seconds: None
        self._closed = False
        self._lanes = [threading.Thread(target=self._serve, name="engine", daemon=True) for _ in range(engine.lanes)]
        for lane in self._lanes:
            lane.start()

    @property
    def queued(self) -> int:
        """Patches that wait for the engine."""
        return self._queued

    @property
    def rate(self) -> float | None:
        """Patches a second while there was work to do, lately. None until there has been any."""
        with self._work:
            return self._engine.lanes * self._recent_patches / self._recent_seconds if self._recent_seconds else None

    def measure_rate(self) -> None:
        """For one who needs it before the first caller comes."""
        count, side = 3 * self._engine.lanes * self._engine.batch_size, self._engine.input_size
        list(self.stream([[np.full((side, side, 3), 200, np.uint8)] * count], Caller()))

    @property
    def busy_seconds(self) -> float:
        """How long the oldest running batch has run."""
        with self._work:
            return time.monotonic() - min(self._running.values()) if self._running else 0.0

    def stream(self, chunks: Iterable[Chunk], caller: Caller) -> Generator[Vectors]:
        """The vectors of each chunk, in order. Later chunks are read while earlier ones are encoded."""
        pending: deque[_Entry] = deque()
        ahead = max(_CHUNKS_AHEAD * (1 + caller.background), self._engine.lanes // 4)
        to_fill = caller.background * self._engine.lanes * self._engine.batch_size  # a slide may be the only caller

        def is_far_enough_ahead() -> bool:
            return len(pending) > ahead and sum(len(each.patches) for each in list(pending)[1:]) >= to_fill

        def next_result() -> Vectors:
            vectors = self._result(pending[0], caller)
            pending.popleft()
            return vectors

        try:
            for patches in chunks:
                pending.append(self._submit(patches, caller))
                while is_far_enough_ahead() or (pending and pending[0].done.is_set()):
                    yield next_result()
            while pending:
                yield next_result()
        finally:
            self._withdraw(pending, caller)

    def close(self) -> None:
        """Finishes what is queued, then stops the lanes."""
        with self._work:
            self._closed = True
            self._work.notify_all()
        for lane in self._lanes:
            lane.join()

    def _submit(self, patches: Chunk, caller: Caller) -> _Entry:
        chunk = _Entry(patches, np.empty((len(patches), self._engine.dimensions), np.float32))
        self._stop_if_pointless(caller)
        with self._room:
            # Those who wait for their turn must not lock out a newcomer, or the caller whose turn it is.
            while (
                caller in self._queues
                and self._queued + len(patches) > self._capacity
                and caller is not first_of(self._queues)
            ):
                self._room.wait(_POLL_SECONDS)
                self._stop_if_pointless(caller)
            if self._closed:
                raise ModelError("The encoder has been closed.")
            self._queues.setdefault(caller, deque()).append(chunk)
            self._queued += len(patches)
            self._work.notify(len(patches))
        return chunk

    def _result(self, chunk: _Entry, caller: Caller) -> Vectors:
        while not chunk.done.wait(_POLL_SECONDS):
            self._stop_if_pointless(caller)
        if self.fault:
            raise EngineFaultError(self.fault)
        if chunk.error:
            raise ModelError(f"The engine failed: {chunk.error}") from chunk.error
        if not np.isfinite(chunk.vectors).all():
            raise ModelError("The model gave values that are not finite.")
        return chunk.vectors

    def _stop_if_pointless(self, caller: Caller) -> None:
        if self.fault:
            raise EngineFaultError(self.fault)
        if caller.has_left():
            raise AbandonedError

    def _withdraw(self, chunks: Iterable[_Entry], caller: Caller) -> None:
        with self._room:
            queue = self._queues.get(caller, deque())
            for chunk in chunks:
                if chunk in queue:
                    queue.remove(chunk)
                    self._queued -= len(chunk.patches) - chunk.taken
            if not queue:
                self._queues.pop(caller, None)
            self._room.notify_all()

    def _serve(self) -> None:
        while True:
            with self._work:
                self._work.wait_for(lambda: self._queues or self._closed)
                if not self._queues:
                    return
                shares = self._cut_batch()
                alone = not self._running and not self._queued
                began = self._running[threading.get_ident()] = time.monotonic()
            self._encode(shares, alone)
            waited = began - min(chunk.queued_at for chunk, _ in shares)
            patches, seconds = sum(span.stop - span.start for _, span in shares), time.monotonic() - began
            self.observer(patches, waited, seconds)
            with self._work:
                if not alone:
                    kept = (1 - 1 / _RATE_PATCHES) ** patches
                    self._recent_patches = kept * self._recent_patches + patches
                    self._recent_seconds = kept * self._recent_seconds + seconds
                del self._running[threading.get_ident()]
                for chunk, span in shares:
                    chunk.finished += span.stop - span.start
                    if chunk.error or chunk.finished == len(chunk.patches):
                        chunk.done.set()

    def _cut_batch(self) -> list[_Share]:
        shares, room = [], self._engine.batch_size
        while room and self._queues:
            caller = self._order.next_of(self._queues)
            chunk = (queue := self._queues[caller])[0]
            count = min(room, len(chunk.patches) - chunk.taken, max(1, self._engine.batch_size // 2))
            shares.append((chunk, slice(chunk.taken, chunk.taken + count)))
            chunk.taken += count
            caller.patches_left = max(0, caller.patches_left - count)
            self._queued -= count
            room -= count
            if chunk.taken == len(chunk.patches):
                queue.popleft()
                self._room.notify_all()
            if not queue:
                del self._queues[caller]
        return shares

    def _encode(self, shares: list[_Share], alone: bool) -> None:
        try:
            batch = [patch for chunk, span in shares for patch in chunk.patches[span]]
            vectors = self._engine.encode(batch, alone)
            if not np.isfinite(vectors).all():
                self._probe(batch[0])
            for chunk, span in shares:
                chunk.vectors[span], vectors = vectors[: span.stop - span.start], vectors[span.stop - span.start :]
        except Exception as error:  # whatever it is, the callers must hear of it and the lane must live
            for chunk, _ in shares:
                chunk.error = error
            self._probe(shares[0][0].patches[0])

    def _probe(self, like: np.ndarray) -> None:
        """Tells an engine that failed on one batch from one that fails on all."""
        try:
            if not np.isfinite(self._engine.encode(np.full_like(like, 200)[None])).all():
                self.fault = "The engine gives values that are not finite for every patch."
        except Exception as error:
            self.fault = f"The engine fails on every patch: {error}"
