import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pathembed.model.batch_order import Caller, patches_before
from pathembed.model.batcher import Batcher
from pathembed.model.errors import AbandonedError, EngineFaultError, ModelError
from tests.support.processes import eventually


class GatedEngine:
    """Returns each patch's one value, once the gate is open."""

    input_size, dimensions, lanes, batch_size = 224, 1, 1, 4

    def __init__(self):
        self.batches, self.gate, self.entered = [], threading.Event(), threading.Event()

    def encode(self, patches, alone=False):
        patches = np.stack(patches)
        self.batches.append(patches.ravel().tolist())
        self.entered.set()
        assert self.gate.wait(60)
        if 13 in patches:
            raise RuntimeError("unlucky")
        return np.where(patches == 66, np.nan, patches).astype(np.float32)


@pytest.fixture
def engine():
    return GatedEngine()


@pytest.fixture
def batcher(engine):
    yield (made := Batcher(engine, capacity=30))
    engine.gate.set()
    made.close()


@pytest.fixture
def submit(engine, batcher):
    """Queues chunks behind a batch that keeps the engine busy."""

    def start(*chunks, queued, **caller):
        future = pool.submit(run, batcher, chunks, **caller)
        eventually(lambda: batcher.queued == queued)
        return future

    with ThreadPoolExecutor(8) as pool:
        pool.submit(run, batcher, [[0]])
        assert engine.entered.wait(60)
        yield start
        engine.gate.set()


def run(batcher, chunks, **caller):
    arrays = (np.array(chunk, np.uint8)[:, None] for chunk in chunks)
    (party := Caller(**caller)).expect(sum(map(len, chunks)))
    return [vectors.ravel().tolist() for vectors in batcher.stream(arrays, party)]


def test_what_queued_while_the_engine_was_busy_is_one_batch(engine, submit):
    futures = [submit([value], queued=value) for value in (1, 2, 3)]
    engine.gate.set()
    assert [each.result() for each in futures] == [[[1]], [[2]], [[3]]]
    assert engine.batches == [[0], [1, 2, 3]]


def test_a_small_request_passes_a_large_one_even_when_the_queue_is_full(engine, submit):
    large, small = submit([1] * 30, [1] * 30, queued=60), submit([2], queued=61)
    engine.gate.set()
    assert (small.result(), large.result()) == ([[2]], [[1] * 30] * 2)
    assert 2 in engine.batches[1]


def taken(engine):
    return [value for batch in engine.batches[1:] for value in batch]


def test_large_requests_are_served_in_order_of_arrival_and_only_the_first_may_overfill_the_queue(engine, submit):
    futures = [submit([1] * 40, [1] * 40, queued=80), submit([2] * 33, [2] * 2, queued=113)]
    futures.append(submit([3] * 33, queued=146))
    engine.gate.set()
    assert [len(each.result()) for each in futures] == [2, 2, 1]
    assert taken(engine)[:113] == [1] * 80 + [2] * 33


def test_small_requests_cannot_starve_a_large_one(engine, submit):
    futures = [submit([1] * 40, queued=40), *(submit([2] * 20, queued=60 + 20 * n) for n in range(4))]
    engine.gate.set()
    assert all(each.result() for each in futures)
    assert taken(engine)[:80].count(1) == 40


def test_slides_go_by_priority_and_a_small_one_passes_its_equal(engine, submit):
    futures = [
        submit([value] * size, queued=queued, background=True, priority=priority)
        for value, size, priority, queued in [(1, 80, 5, 80), (2, 36, 5, 116), (3, 40, 9, 156), (4, 2, 0, 158)]
    ]
    engine.gate.set()
    assert all(each.result() for each in futures)
    order = taken(engine)
    assert (order[:40], order[40:112].count(2), order[-2:]) == ([3] * 40, 36, [4, 4])


def test_background_work_yields(engine, submit):
    slide, request = submit([1] * 4, queued=4, background=True), submit([2] * 8, queued=12)
    engine.gate.set()
    assert (slide.result(), request.result()) == ([[1] * 4], [[2] * 8])
    assert engine.batches[1:] == [[2] * 4, [2] * 4, [1] * 4]


def test_the_work_of_a_caller_who_left_is_dropped(engine, batcher, submit):
    left = threading.Event()
    future = submit([1] * 8, queued=8, has_left=left.is_set)
    left.set()
    with pytest.raises(AbandonedError):
        future.result()
    engine.gate.set()
    assert run(batcher, [[2]]) == [[2]]
    assert engine.batches == [[0], [2]]


@pytest.mark.parametrize(("value", "message"), [(13, "unlucky"), (66, "not finite")])
def test_a_failure_reaches_its_caller_and_the_next_is_served(engine, batcher, value, message):
    engine.gate.set()
    with pytest.raises(ModelError, match=message):
        run(batcher, [[1, value, 2, 3, 4, 5]])
    assert run(batcher, [[7]]) == [[7]]


@pytest.mark.parametrize("result", [lambda: 1 / 0, lambda: np.full((1, 1), np.nan)], ids=["raises", "NaN"])
def test_an_engine_that_fails_on_any_patch_is_at_fault_and_no_caller_waits_for_it(engine, batcher, result):
    engine.encode = lambda patches, alone=False: result()
    for _ in range(2):
        with pytest.raises(EngineFaultError, match="every patch"):
            run(batcher, [[1]])


def test_many_callers_on_many_lanes_get_their_own_vectors_in_order(engine):
    engine.lanes = 3
    engine.gate.set()
    batcher, random = Batcher(engine, capacity=20), np.random.default_rng(0)
    work = [[random.integers(100, 255, random.integers(1, 12)).tolist() for _ in range(20)] for _ in range(12)]
    with ThreadPoolExecutor(12) as pool:
        assert list(pool.map(lambda chunks: run(batcher, chunks), work)) == work
    batcher.close()


def test_a_small_request_expects_to_wait_for_small_ones_and_a_large_one_for_all():
    callers = [Caller(patches=size, patches_left=left) for size, left in [(900, 500), (100, 100), (4, 4), (30, 30)]]
    assert [patches_before(Caller(patches=size), callers) for size in (1, 8, 33)] == [1, 16, 634]
    assert patches_before(Caller(patches=4000), []) == 0


def test_one_slide_alone_fills_every_lane_of_a_wide_engine(engine):
    engine.lanes, engine.batch_size = 8, 64  # as four GPUs have
    batcher = Batcher(engine)
    with ThreadPoolExecutor(1) as pool:
        slide = pool.submit(run, batcher, [[1] * 32] * 40, background=True)
        eventually(lambda: sum(map(len, engine.batches)) + batcher.queued >= 8 * 64)
        engine.gate.set()
        assert np.size(slide.result()) == 40 * 32
    batcher.close()
