"""Quotas, outages, tokens that expire and slow uploads. Pauses pass on a clock of the tests' own."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import imagecodecs
import numpy as np
import pytest
from pydicom import uid
from werkzeug import Response

from pathembed.net import retries
from pathembed.net.address import Address
from pathembed.net.cancellation import Cancellation, CancelledError
from pathembed.net.connection import Connection, retry_after
from pathembed.net.errors import StoreCredentialsError, StoreDownError, StoreTimeoutError
from pathembed.net.policy import StorePolicy
from pathembed.net.session import new_session
from pathembed.pathology.slides.inputs.find_slides import find_slides
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.options import StoreAccess
from pathembed.pathology.source import Window
from tests.support.dicom import TISSUE, cut_into_tiles, slide
from tests.support.loopback import Loopback
from tests.support.pacs import relay
from tests.support.processes import eventually, free_port
from tests.support.reading import opened, read_back, whole


@pytest.fixture
def clock(monkeypatch):
    """Only a pause moves it."""
    made = SimpleNamespace(now=1000.0, pauses=[])

    def sleep(_, seconds):
        made.now += seconds + 1e-6
        made.pauses += [seconds] * bool(seconds)

    monkeypatch.setattr(retries, "time", SimpleNamespace(monotonic=lambda: made.now))
    monkeypatch.setattr(retries, "_outages", retries._Outages())
    monkeypatch.setattr(Cancellation, "sleep", sleep)
    return made


def send(url, method="GET", body=None, cancellation=None, **policy):
    with new_session(cancellation=cancellation) as session:
        connection = Connection(session, StorePolicy(**policy), Address.parse(url), None)
        return connection.send(method, url, {}, body, lambda reply: reply.read(100))


def down_until(clock, end, status=429, **headers):
    return Loopback(lambda request: Response("up") if clock.now >= end else Response(status=status, headers=headers))


@pytest.mark.parametrize(("status", "seconds"), [(429, 280), (502, 280), (503, 280), (500, 140)])
def test_an_outage_of_minutes_is_outlasted_with_growing_uneven_pauses(clock, status, seconds):
    with down_until(clock, 1000 + seconds, status) as store:
        assert send(store.url, retry_seconds=300) == b"up"
    assert len(clock.pauses) == len(set(clock.pauses)) < 35
    assert clock.pauses[0] <= 0.1 and 20 < max(clock.pauses) <= 30


def test_a_store_that_stays_down_is_waited_for_once_and_not_for_each_slide(clock):
    with down_until(clock, 5000, 503) as store:
        for _ in range(5):
            with pytest.raises(StoreDownError, match="503"):
                send(store.url, retry_seconds=300)
        assert 1300 <= clock.now < 1315
        clock.now = 4900
        assert send(store.url, retry_seconds=300) == b"up"


def test_a_closed_port_is_waited_for_only_if_the_store_has_answered_before(clock):
    with pytest.raises(StoreDownError, match="Check the address"):
        send(f"http://127.0.0.1:{free_port()}", retry_seconds=300)
    assert sum(clock.pauses) <= 2
    with Loopback(lambda request: Response("up")) as store:
        send(store.url, retry_seconds=300)
    with pytest.raises(StoreDownError):
        send(store.url, retry_seconds=300)
    assert sum(clock.pauses) >= 300


def test_retry_after_is_obeyed_or_the_request_fails_at_once(clock):
    with down_until(clock, 1090, **{"Retry-After": "90"}) as store:
        with pytest.raises(StoreDownError, match="asked for 90 s"):
            send(store.url)  # as :predict does, whose caller will not wait
        with pytest.raises(StoreDownError):
            send(store.url, retry_seconds=60)
        assert not clock.pauses
        assert send(store.url, retry_seconds=300) == b"up"
    assert 90 <= clock.pauses[0] <= 99 and len(store.requests) == 4


@pytest.mark.parametrize(
    ("stated", "seconds"),
    [
        ("7", 7),
        (" 1.5", 1.5),
        ("Mon, 21 Dec 2026 10:02:00 GMT", 120),
        ("Mon, 21 Dec 2020 10:00:00 GMT", 0),
        ("soon", 0),
    ],
)
def test_retry_after_is_seconds_or_a_date_on_the_stores_clock(stated, seconds):
    assert retry_after({"Retry-After": stated, "Date": "Mon, 21 Dec 2026 10:00:00 GMT"}) == seconds


def compressed_in(archive):
    level = slide(tile=(20, 20), encode=imagecodecs.jpegls_encode, syntax=uid.JPEGLSLossless)
    archive.decompressed[level.SOPInstanceUID] = [each.tobytes() for each in cut_into_tiles(TISSUE, 20, 20)]
    return level


def is_uncompressed(request):
    return "/frames/" in request.path and not request.headers["Accept"].endswith("*")


@pytest.mark.parametrize(("failures", "lists"), [(3, 0), (4, 1), (9, 0)])
def test_a_500_that_passes_costs_at_most_one_list_of_uncompressed_frames(archive, clock, failures, lists):
    left, served = [500] * failures, []

    def fail_for_a_while(request):
        if "/frames/1," in request.path and left:
            return Response(status=left.pop())
        return served.append(request)

    archive.intercept = fail_for_a_while
    with opened(archive.add(level := compressed_in(archive)), level, retry_seconds=300) as source:
        assert np.array_equal(whole(source), TISSUE)
    assert sum(map(is_uncompressed, served)) == lists and len(served) > 9


def test_a_store_that_always_answers_500_for_the_stored_form_is_waited_for_once(archive, clock):
    archive.intercept = lambda r: Response(status=500) if "/frames/" in r.path and not is_uncompressed(r) else None
    assert np.array_equal(read_back(archive, compressed_in(archive), retry_seconds=300), TISSUE)
    assert sum(clock.pauses) < 7  # three lists are under way at once


@pytest.mark.parametrize("seconds", [1, 2.2, 7])
def test_a_store_that_is_slow_to_answer_500_is_asked_for_the_other_form_in_time(archive, clock, seconds):
    def refuse_slowly(request):
        is_refused = "/frames/" in request.path and not is_uncompressed(request)
        clock.now += seconds * is_refused
        return is_refused and Response(status=500)

    archive.intercept = refuse_slowly
    with opened(archive.add(level := compressed_in(archive)), level) as source:
        assert np.array_equal(next(source.read([Window(0, 0, 40, 40)])), TISSUE[:40, :40])


def test_a_quota_met_while_transcoding_is_not_taken_for_a_bad_slide(archive, clock):
    level = slide(encode=lambda tile: b"unknown!", syntax=uid.MPEG2MPML)
    archive.intercept = lambda request: Response(status=429) if is_uncompressed(request) else None
    with pytest.raises(StoreDownError):
        read_back(archive, level)


@pytest.mark.parametrize("source", ["token_file", "token_command"])
def test_a_token_is_fetched_once_and_again_when_it_expires(archive, tmp_path, source):
    file, runs, count = tmp_path / "token", tmp_path / "runs", itertools.count()
    given = file if source == "token_file" else f"echo run >> {runs}; echo noise >&2; cat {file}"
    file.write_text(token := "first")
    archive.token, urls = token, [archive.add(slide(tile=(20, 20))) for _ in range(2)]

    def expire(request):
        if "/frames/" in request.path and next(count) == 4:
            file.write_text("Bearer second\r\n")
            archive.token = "second"

    archive.intercept = expire
    for url in urls:
        with Opener(StoreAccess(**{source: given})) as opener, opener.open(find_slides([url], opener)[0]) as read:
            assert np.array_equal(whole(read.levels[0].source), TISSUE)
    assert source == "token_file" or runs.read_text().split() == ["run"] * 2


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("echo s3cr3t; echo s3cr3t >&2; exit 3", "status 3"),
        ("echo Your token is s3cr3t", "one token"),
        ("true s3cr3t", "one token"),
        ("echo s3cr3t$$", "rejected the credentials"),
    ],
)
def test_a_token_command_that_is_no_use_is_named_and_never_quoted(archive, capfd, command, cause):
    archive.token = "other"
    with Opener(StoreAccess(token_command=command)) as opener:
        (reference,) = find_slides([archive.add(slide())], opener)
        with pytest.raises(StoreCredentialsError, match=cause):
            opener.web.search(Address.parse(f"{archive.url}/web"), "studies", {}, opener.authorization)
    assert cause in reference.problem and len(archive.requests) <= 8
    assert "s3cr3t" not in reference.problem + "".join(capfd.readouterr())


@pytest.mark.parametrize("depth", ["/series", "\n"], ids=["study", "series"])
def test_a_mistyped_root_is_told_from_an_absent_study(orthanc, depth):
    url = orthanc.add(slide()).partition(depth)[0]
    with Opener(StoreAccess()) as opener:
        mistyped, absent = find_slides([url.replace("dicom-web", "dicomweb"), url + "9"], opener)
    assert "/dicomweb does not seem to be a DICOMweb root" in mistyped.problem
    assert "does not seem" not in absent.problem and "UID" in absent.problem


def test_an_upload_may_outlast_the_timeout_while_it_moves_and_not_once_it_stalls():
    stalls, over = threading.Event(), threading.Event()

    def pass_on(is_reply, _):
        over.wait(60) if stalls.is_set() else time.sleep(0.02)

    with Loopback(lambda request: Response(str(len(request.data)))) as store:
        with relay(int(store.url.rpartition(":")[2]), pass_on) as port:  # at least 3 s for the whole
            assert send(f"http://127.0.0.1:{port}", "POST", bytes(5_000_000), timeout=1.5) == b"5000000"
            stalls.set()
            with pytest.raises(StoreTimeoutError):
                send(f"http://127.0.0.1:{port}", "POST", bytes(5_000_000), timeout=0.3)
            over.set()
        assert len(store.requests[0].data) == 5_000_000


@pytest.mark.parametrize("moment", ["head", "body", "pause"])
@pytest.mark.parametrize("is_secure", [False, True], ids=["plain", "TLS"])
def test_cancelling_ends_any_wait(moment, is_secure, tmp_path, monkeypatch):
    def half():
        yield b"half"
        store.stopping.wait()

    def answer(request):
        if moment == "head":
            store.stopping.wait()
        return Response(half()) if moment == "body" else Response(status=429, headers={"Retry-After": "9000"})

    store, cancellation = Loopback(answer), Cancellation()
    if is_secure:
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(store.secure(tmp_path)))
    with ThreadPoolExecutor(1) as pool, store:
        waiting = pool.submit(send, store.url, cancellation=cancellation, timeout=9000, retry_seconds=90_000)
        eventually(lambda: store.requests)
        cancellation.cancel()
        assert isinstance(waiting.exception(60), CancelledError)
    assert len(store.requests) == 1
