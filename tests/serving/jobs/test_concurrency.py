"""Several jobs at once: none blocks another, any can be cancelled, and kill -9 loses none."""

import contextlib
import json
import threading

import pytest
import requests
from werkzeug import Response

from pathembed.serving.jobs.concurrency import RunningJobs
from pathembed.serving.jobs.queue import JobQueue
from pathembed.serving.jobs.request.parse import parse_request
from pathembed.serving.storage.database import Database
from tests.serving.jobs.test_requests import OPEN
from tests.support.dicom import slide
from tests.support.jobs import (
    by_accession,
    by_uid,
    delete,
    ended,
    job,
    post,
    read_result,
    run,
    status_at,
    submit,
    web,
)
from tests.support.loopback import Loopback
from tests.support.pacs import ScriptedPacs
from tests.support.processes import eventually, free_port, serve
from tests.support.slides import SECTION, assert_cut_from


@pytest.fixture(scope="module")
def patient(model_flags, tmp_path_factory):
    """No time-out of its own ends a wait."""
    data = tmp_path_factory.mktemp("data")
    with serve(*model_flags, "--store-timeout", 9000, "--concurrent-jobs", 2, "--data-dir", data) as running:
        running.job_folders = lambda: list((data / "jobs").iterdir())
        yield running


def assert_cancelled(reply):
    status = reply.json()
    assert (reply.status_code, status["details"], status["code"]) == (200, "Failed", 499)
    assert "cancelled" in status["reason"]


@pytest.mark.parametrize("silent_at", ["C-FIND", "C-GET", "C-STORE"])
def test_a_silent_archive_blocks_no_other_job_and_its_own_is_cancelled(patient, pacs, orchestrator, silent_at):
    pacs.add(level := slide(SECTION))
    with ScriptedPacs(level, silent_at) as silent:
        url = submit(patient, job(by_uid(level), silent.endpoint, responseURI=orchestrator.url))
        assert silent.fell_silent.wait(120)
        assert run(patient, by_uid(level), pacs.web)["details"] == "Completed"
        assert_cancelled(delete(url))
        assert silent.hung_up.wait(60)
    eventually(lambda: not patient.job_folders())
    assert [json.loads(each.data)["status"] for each in orchestrator.requests] == [499]
    assert status_at(url)["details"] == "Failed" and "ERROR" not in patient.log


@pytest.mark.parametrize("held", ["/metadata", "/frames/", "POST"])
def test_a_cancelled_job_stores_nothing_more(patient, pacs, gateway, held):
    pacs.add(level := slide(SECTION))
    reached, release = threading.Event(), threading.Event()

    def hold(request):
        if held not in request.method + request.path:
            return None
        reached.set()
        release.wait(120)
        return Response(status=503)

    gateway.before = hold
    url = submit(patient, job(by_uid(level), web(gateway.url), web(gateway.url), pacs.web))
    assert reached.wait(120)
    assert_cancelled(delete(url))
    release.set()
    eventually(lambda: not patient.job_folders())
    assert run(patient, by_accession("absent"), pacs.web)["code"] == 404
    assert not pacs.results_in(level) and "ERROR" not in patient.log


def test_a_queued_job_is_cancelled_and_an_ended_one_forgotten(patient, pacs, archive):
    pacs.add(level := slide(SECTION))
    request = job(by_uid(level), pacs.web, transactionID="order/7 ü?")
    with archive.stalled():
        blockers = [submit(patient, job(by_accession("A"), web(archive.url))) for _ in range(2)]
        eventually(lambda: len(archive.requests) == 2)
        url = submit(patient, request)
        assert status_at(url)["details"] == "Queued"
        assert_cancelled(delete(url))
        assert post(patient, request).status_code == 409
        assert_cancelled(delete(url))
        assert (requests.get(url, timeout=60).status_code, delete(url).status_code) == (404, 404)
        submit(patient, request)
        assert_cancelled(delete(blockers[0]))
        assert ended(url)["details"] == "Completed"
        assert_cancelled(delete(blockers[1]))
    assert delete(url).json()["details"] == "Completed"
    assert len(pacs.results_in(level)) == 1
    assert requests.get(f"{patient.url}/results/studies/{level.StudyInstanceUID}/metadata", timeout=60).ok


def test_a_silent_client_delays_no_other_call_back(patient, pacs, archive, orchestrator):
    with archive.stalled():
        run(patient, by_accession("absent"), pacs.web, responseURI=archive.url)
        eventually(lambda: archive.requests)
        run(patient, by_accession("absent"), pacs.web, responseURI=orchestrator.url)
        eventually(lambda: orchestrator.requests)


def test_a_job_waits_as_long_as_its_store_asks_and_can_be_cancelled_meanwhile(patient):
    with Loopback(lambda request: Response(status=429, headers={"Retry-After": "200"})) as store:
        url = submit(patient, job(by_accession("A"), web(store.url)))
        assert "asked for 200 s" in eventually(lambda: status_at(url).get("message"))
        assert_cancelled(delete(url))
        assert len(store.requests) == 1


def test_a_job_does_not_ask_a_store_that_is_over_its_quota_for_each_slide(patient, archive):
    first = slide(SECTION)
    archive.add(first, *(slide(SECTION, StudyInstanceUID=first.StudyInstanceUID) for _ in range(4)))
    archive.intercept = lambda r: Response(status=429, headers={"Retry-After": "200"}) if "/frames/" in r.path else None
    url = submit(patient, job(by_uid(first, "study"), web(f"{archive.url}/web")))
    eventually(lambda: status_at(url).get("message"))
    assert len({each.path.partition("/instances")[0] for each in archive.requests if "/frames/" in each.path}) == 1
    assert_cancelled(delete(url))


@pytest.mark.parametrize("number", ["A,B", "A*B"])
def test_an_id_with_special_characters_is_found_in_a_store_without_wildcards(patient, pacs, archive, number):
    archive.add(level := slide(SECTION, AccessionNumber=number))

    def search(request):
        is_match = request.args.get("AccessionNumber") == number
        return request.path == "/web/studies" and Response(json.dumps([archive.document(level)] * is_match))

    archive.intercept = search
    assert run(patient, by_accession(number), web(f"{archive.url}/web"), pacs.web)["details"] == "Completed"


def test_a_mistyped_root_is_named_as_input_and_as_output(patient, pacs):
    pacs.add(level := slide(SECTION, AccessionNumber="mistyped"))
    wrong = web(f"{pacs.url}/dicomweb")
    for arguments in [(by_accession("mistyped"), wrong), (by_uid(level), wrong), (by_uid(level), pacs.web, wrong)]:
        assert "/dicomweb does not seem to be a DICOMweb root" in run(patient, *arguments)["reason"]
    passed_over = run(patient, by_uid(level), [wrong, pacs.web])
    assert passed_over["details"] == "Completed" and "DICOMweb root" in passed_over["message"]


def test_kill_9_with_several_jobs_running_loses_none_and_stores_none_twice(model_flags, pacs, gateway, tmp_path):
    levels, port, release, held = [slide(SECTION) for _ in range(5)], free_port(), threading.Event(), set()
    pacs.add(*levels)

    def hold_after(request):
        """Two in their frames, and two whose results are stored without their knowing."""
        for index, level in enumerate(levels[:4]):
            if level.SeriesInstanceUID.encode() in (request.data if index % 2 else request.path.encode()) and (
                index % 2 or "/frames/" in request.path
            ):
                held.add(index)
                release.wait(120)

    gateway.after = hold_after
    with serve(*model_flags, "--data-dir", tmp_path, port=port) as server:
        urls = [submit(server, job(by_uid(each), web(gateway.url))) for each in levels]
        eventually(lambda: len(held) == 4)
        assert [status_at(each)["details"] for each in urls] == ["InProcess"] * 4 + ["Queued"]
        server.kill()
    release.set()
    with serve(*model_flags, "--data-dir", tmp_path, port=port) as server:
        assert [ended(each)["details"] for each in urls] == ["Completed"] * 5
        assert len(requests.get(f"{server.url}/results/instances", timeout=60).json()) == 5
    for level in levels:
        (result,) = pacs.results_in(level)
        assert_cut_from(SECTION, *read_result(result))


@pytest.fixture
def queue(tmp_path):
    with contextlib.closing(Database(tmp_path / "db")) as database:
        yield JobQueue(database, tmp_path / "jobs", max_jobs=99, keep_seconds=86_400)


def add(queue, *hosts):
    return [queue.add(*parse_request(job(by_accession("A"), web(f"http://{host}.test")), OPEN)) for host in hosts]


def start_all(running, queue):
    return list(iter(lambda: running.start_next(queue), None))


def numbers(runs):
    return [each.job.number for each in runs]


def test_jobs_that_all_wait_for_one_archive_leave_a_place_for_another(queue):
    running = RunningJobs(3)
    add(queue, *"aaaa")
    first, _ = start_all(running, queue)
    add(queue, "b")
    (other,) = start_all(running, queue)
    assert other.job.number == 5
    queue.end(other.job, 200, ""), running.remove(other)
    first.progress = {"stage": "embedding"}
    assert numbers(start_all(running, queue)) == [3]


def test_jobs_that_keep_failing_leave_a_place(queue):
    for number in add(queue, *"abcd"):
        queue.postpone(queue.numbered(number), 0, "")
    add(queue, "e")
    assert numbers(start_all(RunningJobs(3), queue)) == [1, 2, 5]


def test_a_job_that_was_running_at_many_crashes_runs_alone(queue):
    add(queue, *"ab")
    assert [numbers(start_all(RunningJobs(4), queue)) for _ in range(6)] == [[1, 2]] * 5 + [[1]]


def test_the_thread_of_a_cancelled_job_cannot_change_how_it_ended(queue):
    stale = queue.numbered(*add(queue, "a"))
    assert queue.end(queue.numbered(1), 499, "Cancelled.")
    queue.start(stale), queue.postpone(stale, 30, "Waiting."), queue.record(stale)
    assert not queue.end(stale, 200, "")
    assert (queue.numbered(1).state, queue.numbered(1).message) == ("Failed", "Cancelled.")
