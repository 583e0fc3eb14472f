"""The queue on disk: order, limits, secrets, and kill -9."""

import contextlib
import json
import shutil
import sqlite3
import stat
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from werkzeug.exceptions import ServiceUnavailable

from pathembed.serving.jobs.queue import JobQueue
from pathembed.serving.jobs.request.parse import parse_request
from pathembed.serving.storage.database import Database, NewerSchemaError
from tests.serving.jobs.test_requests import OPEN, PACS
from tests.support.client import Client, expected, inlined
from tests.support.dicom import slide
from tests.support.jobs import by_accession, by_uid, ended, job, post, read_result, status_at, submit, web
from tests.support.processes import eventually, free_port, pathembed, serve
from tests.support.slides import SECTION, assert_cut_from


def test_a_job_killed_at_every_stage_ends_once_with_the_same_uids(model_flags, pacs, gateway, orchestrator, tmp_path):
    pacs.add(level := slide(SECTION, tile=(20, 20)))
    port, data, reached, release = free_port(), tmp_path / "data", threading.Event(), threading.Event()

    def hold_when(condition):
        def hook(request):
            if condition(request) and not release.is_set():
                reached.set()
                release.wait(120)

        return hook

    stages = [
        (gateway, "before", lambda request: "/frames/" in request.path),
        (gateway, "before", lambda request: any(each.stat().st_size for each in data.rglob("*.vectors"))),
        (gateway, "after", lambda request: request.method == "POST"),
        (orchestrator, "before", lambda request: True),
    ]
    source = web(gateway.url, authType="Bearer", authID="s3cr3t")
    request, url = job(by_uid(level), source, responseURI=orchestrator.url, parameters={"overlap": 160}), None
    for holder, moment, condition in stages:
        reached.clear(), release.clear()
        setattr(holder, moment, hold_when(condition))
        with serve(*model_flags, "--data-dir", data, port=port, ready="/health/live") as server:
            url = url or submit(server, request)
            assert reached.wait(120)
            holding = [path for path in data.rglob("*") if path.is_file() and b"s3cr3t" in path.read_bytes()]
            assert [stat.S_IMODE(path.stat().st_mode) for path in holding] == [0o600] * (holder is gateway)
            assert status_at(url)["details"] == ("InProcess" if holder is gateway else "Completed")
            server.kill()
        setattr(holder, moment, lambda request: None)
        release.set()

    with serve(*model_flags, "--data-dir", data, port=port) as server:
        eventually(lambda: not list((data / "jobs").iterdir()))
        assert ended(url)["details"] == "Completed"
        assert post(server, request).status_code == 409
    (result,) = pacs.results_in(level)
    assert_cut_from(SECTION, *read_result(result))
    stored = [each.data.split(b"\r\n", 1)[1][:-40] for each in gateway.requests if each.method == "POST"]
    assert stored[0] == stored[1]
    assert [json.loads(each.data)["status"] for each in orchestrator.requests] == [200, 200]
    assert level.SeriesInstanceUID.encode() not in (data / "pathembed.db").read_bytes()


def test_sigterm_parks_a_job_and_the_next_start_goes_on_inside_the_slide(model_flags, pacs, gateway, tmp_path):
    pacs.add(level := slide(SECTION, tile=(20, 20)))
    port, reached, release = free_port(), threading.Event(), threading.Event()

    def hold_once_begun(request):
        if any(each.stat().st_size for each in tmp_path.rglob("*.vectors")):
            reached.set()
            release.wait(120)

    gateway.before = hold_once_begun
    with serve(*model_flags, "--data-dir", tmp_path, port=port) as server:
        url = submit(server, job(by_uid(level), web(gateway.url), parameters={"overlap": 160}))
        assert reached.wait(120)
        assert server.metric("jobs_in_process") == 1
        server.process.terminate()
        eventually(lambda: "Stopping" in server.log)
        release.set()
        assert server.process.wait(60) == 0
        assert "1 unfinished jobs will go on" in server.log
    assert not pacs.results_in(level)
    assert any(each.stat().st_size for each in tmp_path.rglob("*.vectors"))
    with serve(*model_flags, "--data-dir", tmp_path, port=port) as server:
        assert ended(url)["details"] == "Completed"
        eventually(lambda: server.metric("jobs_ended_total", code="200") == 1)
    (result,) = pacs.results_in(level)
    assert_cut_from(SECTION, *read_result(result))


def health_of(server):
    return status_at(f"{server.url}/health/ready")


def test_order_a_full_queue_and_predict_while_a_job_runs(model_flags, archive, tmp_path):
    release = threading.Event()
    archive.intercept = lambda request: release.wait(120) and None
    flags = [*model_flags, "--max-jobs", 4, "--data-dir", tmp_path, "--job-hosts", archive.url.removeprefix("http://")]
    flags += ["--concurrent-jobs", 1]
    with serve(*flags) as server:
        submit(server, job(by_accession("running"), web(archive.url)))
        eventually(lambda: archive.requests)
        priorities = {"low": {"priority": 0}, "usual": {}, "also": {"priority": 128}}
        urls = [submit(server, job(by_accession(name), web(archive.url), **more)) for name, more in priorities.items()]
        assert [status_at(url)["details"] for url in urls] == ["Queued"] * 3
        refusal = post(server, job(by_accession("late"), web(archive.url)))
        assert (refusal.status_code, "--max-jobs" in refusal.json()["detail"]) == (429, True)
        assert refusal.headers["Retry-After"] == "60"
        eventually(lambda: health_of(server) == {"status": "READY", "jobsRefused": "QUEUE_FULL"})
        assert server.metric("accepting_jobs") == 0
        assert post(server, job(by_accession("elsewhere"), web("http://127.0.0.1:1"))).status_code == 422
        assert np.array_equal(Client(server.url).pixels(inlined()), expected())
        with serve(*flags, ready="/health/live") as second:
            assert "--data-dir" in post(second, job(by_accession("twice"), web(archive.url))).json()["detail"]
            eventually(lambda: health_of(second).get("jobsRefused") == "DATA_DIRECTORY_UNUSABLE")
        release.set()
        ended(urls[0])
        eventually(lambda: health_of(server) == {"status": "READY"})
    assert [each.args["AccessionNumber"] for each in archive.requests if "limit" not in each.args] == [
        "running",
        "usual",
        "also",
        "low",
    ]


@pytest.fixture
def queue(tmp_path):
    with contextlib.closing(Database(tmp_path / "db")) as database:
        yield JobQueue(database, tmp_path / "jobs", max_jobs=9, keep_seconds=86_400)


def test_status_expires_only_after_its_time(queue, monkeypatch):
    request, secrets = parse_request(job(by_accession("A"), PACS), OPEN)
    queue.add(request, secrets)
    queue.end(queue.next_to_run(), 200, "")
    now = time.time()
    for hours, is_kept in ((23.9, True), (24.1, False)):
        monkeypatch.setattr(time, "time", lambda hours=hours: now + hours * 3600)
        assert bool(queue.find(request.transaction_id)) == is_kept
    assert queue.add(request, secrets) == 2
    assert "--job-status-hours" in pathembed("serve", "--job-status-hours", 23).stderr


def test_a_full_disk_refuses_the_job_and_keeps_nothing_of_it(queue, monkeypatch, tmp_path):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    with pytest.raises(ServiceUnavailable, match="disk is full"):
        queue.add(*parse_request(job(by_accession("A"), PACS), OPEN))
    assert queue.refusal() == "DISK_FULL"
    assert (queue.next_to_run(), list((tmp_path / "jobs").iterdir())) == (None, [])


def test_a_database_from_a_newer_release_is_left_alone(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "db")) as newer:
        newer.execute("PRAGMA user_version = 99")
    with pytest.raises(NewerSchemaError):
        Database(tmp_path / "db")
