"""A full queue, slow clients, a failed engine and SIGTERM. How quickly health answers is in the benchmark."""

import contextlib
import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import requests
from werkzeug import Response

from pathembed.serving.process.slow_clients import MAX_WAITS
from tests.support import networks
from tests.support.client import Client, asking, expected, head, in_store, inlined, read_reply, saved, vectors_in
from tests.support.dicom import slide
from tests.support.jobs import by_uid, job, post, web
from tests.support.processes import eventually, serve, status_of


@pytest.fixture(scope="module")
def small(model_flags):
    with serve(*model_flags, "--max-requests", 3, "--max-queued-patches", 20, "--memory-bytes", 40_000_000) as running:
        yield running


@pytest.fixture
def pool():
    with ThreadPoolExecutor(16) as running:
        yield running


@pytest.fixture
def source(archive):
    return in_store(archive.add(level := slide()), level)


def assert_try_again(reply, status, words):
    assert (reply.status_code, int(reply.headers["Retry-After"]) > 0) == (status, True)
    assert words in reply.json()["error"]["description"]


def test_a_full_queue_answers_429_and_keeps_what_it_accepted(small, archive, source, pool):
    client = Client(small.url)
    with archive.stalled():
        accepted = [pool.submit(client.pixels, source) for _ in range(2)]
        eventually(lambda: small.metric("queue_patches") == 8)
        assert len(client.pixels(inlined(), [(0, 0)] * 12)) == 12
        eventually(lambda: small.metric("queue_patches") == 8)
        assert_try_again(client.post(asking(inlined(), [(0, 0)] * 13)), 429, "--max-queued-patches")
        eventually(lambda: small.metric("queue_requests") == 2)
        accepted.append(pool.submit(client.pixels, source))
        eventually(lambda: small.metric("queue_requests") == 3)
        assert_try_again(client.post(asking(inlined())), 429, "--max-requests")
        assert status_of(f"{small.url}/health") == 200
    assert all(np.array_equal(each.result(), expected()) for each in accepted)
    eventually(lambda: small.metric("queue_requests") == small.metric("claimed_bytes") == 0)


def test_large_bodies_together_are_refused_while_small_ones_pass(small):
    client, body = Client(small.url), json.dumps({"instances": [asking(inlined())]}).encode().ljust(8_000_000)
    with small.connect(head(len(body)) + body[:-1]) as first:
        eventually(lambda: small.metric("claimed_bytes") > 14_000_000)
        assert_try_again(requests.post(f"{small.url}/predict", data=body, timeout=60), 429, "--memory-bytes")
        assert len(client.pixels(inlined(saved(np.zeros((224, 224, 3), np.uint8))), [(0, 0)])) == 1
        first.sendall(body[-1:])
        assert np.array_equal(networks.as_levels(vectors_in(read_reply(first)[1]["predictions"][0])), expected())
    eventually(lambda: small.metric("claimed_bytes") == 0)


def test_images_larger_than_the_memory_for_them_take_turns(small):
    images = [np.full((2000, 2000, 3), 10 * shade, np.uint8) for shade in range(8)]
    predictions = Client(small.url).reply(*(asking(inlined(saved(each)), [(0, 0)]) for each in images))["predictions"]
    assert [networks.as_levels(vectors_in(each)).max() for each in predictions] == list(range(0, 80, 10))


SLOW = {  # what it sends before it stalls, and what it hears
    "silent": (b"", b""),
    "in its head": (b"GET /health HTTP/1.1\r\nHo", b""),
    "in its body": (head(99) + b"{", b"HTTP/1.1 429"),
    "never hanging up": (b"GET /absent HTTP/1.0\r\n\r\n", b"HTTP/1.0 404"),
}


@pytest.mark.parametrize(("sent", "heard"), SLOW.values(), ids=SLOW)
def test_more_slow_clients_than_threads_keep_nobody_out(small, sent, heard):
    with contextlib.ExitStack() as stack:
        slow = [stack.enter_context(small.connect(sent)) for _ in range(3 * MAX_WAITS)]
        assert requests.get(f"{small.url}/health", timeout=20).status_code == 200  # less than they may stall
        assert np.array_equal(Client(small.url).pixels(inlined()), expected())
        assert slow[0].recv(12) == heard


def test_health_answers_while_the_worker_cannot_run_at_all(small):
    (worker := small.worker).suspend()
    try:
        assert [requests.get(f"{small.url}/health{end}", timeout=20).json()["status"] for end in ("", "/live?a")] == [
            "READY",
            "LIVE",
        ]
        assert requests.head(f"{small.url}/health", headers={"Content-Length": "0"}, timeout=20).ok
        with small.connect(b"GET /hea") as split:
            assert status_of(f"{small.url}/health") == 200
            split.sendall(b"lth HTTP/1.1\r\n\r\n")
            assert read_reply(split)[0] == 200
    finally:
        worker.resume()


def test_health_on_a_connection_that_has_carried_another_request(small):
    with requests.Session() as session:
        assert session.post(f"{small.url}/predict", json={"instances": []}).ok
        reply = session.get(f"{small.url}/health")
    assert (reply.json(), "X-Request-Id" in reply.headers) == ({"status": "READY"}, True)


def test_a_crashed_process_is_replaced_and_its_callers_are_not_left_waiting(model_flags, archive, source, pool):
    with serve(*model_flags) as server:
        with archive.stalled():
            caught = pool.submit(Client(server.url).post, asking(source))
            eventually(lambda: archive.requests)
            (first := server.worker).send_signal(signal.SIGKILL)
            with pytest.raises(requests.ConnectionError):
                caught.result()
        first.wait(60)  # its sockets close one by one, and health answers for it until the last has
        server.wait_for("/health")
        assert np.array_equal(Client(server.url).pixels(source), expected())
        (doorway,) = (worker := server.worker).children()
        doorway.kill()
        worker.wait(60)
        server.wait_for("/health")
        assert np.array_equal(Client(server.url).pixels(source), expected())


def test_a_stuck_engine_fails_its_callers_and_is_restarted(saved_models):
    with serve(
        "--model", saved_models / "stuck_on_one_grey", "--engine", "tensorflow", "--engine-timeout", 3
    ) as server:
        client, first = Client(server.url), server.worker
        reply = client.post(asking(inlined(saved(np.full((224, 224, 3), 77, np.uint8))), [(0, 0)]))
        assert_try_again(reply, 503, "engine failed")
        first.wait(60)
        server.wait_for("/health")
        assert np.array_equal(client.pixels(inlined()), expected())
        assert "--engine-timeout" in server.log


def test_sigterm_refuses_new_work_and_finishes_what_was_accepted(model_flags, archive, source, pool):
    body = json.dumps({"instances": [asking(inlined())]}).encode()
    with serve(*model_flags) as server, server.connect(head(len(body)) + body[:-1]) as uploading, server.connect():
        client = Client(server.url)
        with archive.stalled():
            accepted = [pool.submit(client.pixels, source) for _ in range(8)]
            eventually(lambda: server.metric("queue_requests") == 8)
            server.process.terminate()
            eventually(lambda: status_of(f"{server.url}/health") == 503)
            assert_try_again(client.post(asking(inlined())), 503, "stopping")
            assert post(server, job(by_uid(slide()), web(archive.url))).status_code == 503
            uploading.sendall(body[-1:])
            assert np.array_equal(
                networks.as_levels(vectors_in(read_reply(uploading)[1]["predictions"][0])), expected()
            )
        assert all(np.array_equal(each.result(), expected()) for each in accepted)
        assert server.process.wait(60) == 0
        assert "given up" not in server.log


def test_a_request_that_outlasts_the_drain_is_told_so(model_flags, archive, source, pool):
    with serve(*model_flags, "--drain-seconds", 1) as server, archive.stalled(), server.connect(head(9)) as uploading:
        caught = pool.submit(Client(server.url).post, asking(source))
        eventually(lambda: archive.requests)
        server.process.terminate()
        assert_try_again(caught.result(), 503, "stopping")
        assert read_reply(uploading)[0] == 503
        assert server.process.wait(60) == 0


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGKILL])
def test_the_worker_drains_however_its_master_is_told_to_go(model_flags, archive, source, pool, number):
    with serve(*model_flags, WEB_CONCURRENCY=2) as server:
        with archive.stalled():
            worker, accepted = server.worker, pool.submit(Client(server.url).pixels, source)
            eventually(lambda: archive.requests)
            server.process.send_signal(number)
            eventually(lambda: status_of(f"{server.url}/health") == 503)
        assert np.array_equal(accepted.result(), expected())
        eventually(lambda: not worker.is_running() or worker.status() == "zombie")


def test_a_long_wait_for_the_encoder_gives_429_but_one_for_a_store_does_not(model_flags, archive, source, pool):
    def refusal():
        reply = client.post(asking(inlined(), [(0, 0)] * 33))
        return [reply] * (not reply.ok)

    with serve(*model_flags, "--queue-seconds", 0.01) as server:
        client, is_over = Client(server.url), threading.Event()
        large = pool.submit(lambda: [client.post(asking(source, [(0, 0)] * 4000)) for _ in iter(is_over.is_set, True)])
        assert_try_again(*eventually(refusal), 429, "--queue-seconds")
        is_over.set()
        assert any(each.ok for each in large.result())
        with archive.stalled():
            count, stalled = len(archive.requests), pool.submit(client.pixels, source, [(0, 0)] * 4000)
            eventually(lambda: len(archive.requests) > count and server.metric("queue_patches") == 4000)
            eventually(lambda: not refusal())
        assert len(stalled.result()) == 4000


def test_a_request_does_not_wait_for_a_dead_store_once_for_each_instance(client, archive):
    sources = [in_store(archive.add(level := slide()), level) for _ in range(2)]
    archive.intercept = lambda request: Response(status=503, headers={"Retry-After": "60"})
    instances = [asking(sources[number % 2]) | {"bearer_token": str(number)} for number in range(200)]
    *failed, last = client.post(*instances, asking(inlined())).json()["predictions"]
    assert {each["error"]["code"] for each in failed} == {"HTTP_ERROR"} and "result" in last
    assert len(archive.requests) <= 12
