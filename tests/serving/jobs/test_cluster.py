"""`serve --scheduler`, on a real Dask cluster."""

import contextlib
import shutil
import threading

import pytest
from werkzeug import Response

from pathembed.pathology.slides.outputs.slide_folder import claim
from tests.support.cluster import Cluster
from tests.support.dicom import slide
from tests.support.jobs import by_uid, delete, dimse, ended, job, read_result, run, status_at, submit, web
from tests.support.processes import eventually, free_port, serve
from tests.support.slides import SECTION, assert_cut_from

DENSE = {"overlap": 160}


@pytest.fixture(scope="module")
def cluster():
    with Cluster(workers=2, may_fork=True) as running:
        yield running


@pytest.fixture(scope="module")
def head(model_flags, cluster, tmp_path_factory):
    data = tmp_path_factory.mktemp("data")
    with serve(*model_flags, "--scheduler", cluster.address, "--data-dir", data, "--store-timeout", 9000) as running:
        running.data = data
        yield running


def hold_once_begun(gateway, data):
    reached, release = threading.Event(), threading.Event()

    def hold(request):
        if "/frames/" in request.path and any(each.stat().st_size for each in data.rglob("*.vectors")):
            reached.set()
            release.wait(120)

    gateway.before = hold
    return reached, release


@pytest.mark.parametrize("way", ["DICOMweb", "DIMSE"])
def test_slides_are_embedded_on_workers_and_not_in_the_server(head, pacs, ports, way):
    pacs.add(level := slide(SECTION))
    status = run(head, by_uid(level), pacs.web if way == "DICOMweb" else dimse("PACS", ports.pacs))
    assert status["details"] == "Completed", status
    assert_cut_from(SECTION, *read_result(*pacs.results_in(level)))
    assert head.metric("patches_total") == 0


def test_a_workers_error_is_the_jobs_and_credentials_stay_out_of_the_clusters_logs(head, cluster, pacs, gateway):
    pacs.add(level := slide(SECTION))
    gateway.before = lambda request: Response(status=401) if "/frames/" in request.path else None
    assert run(head, by_uid(level), web(gateway.url, authType="Bearer", authID="s3cr3t"))["code"] == 401
    assert {each.headers["Authorization"] for each in gateway.requests} == {"Bearer s3cr3t"}
    assert not any("s3cr3t" in each.log for each in (cluster.scheduler, *cluster.workers))


def test_cancelling_frees_a_worker_that_waits_on_a_socket(head, cluster, pacs, gateway):
    pacs.add(level := slide(SECTION, tile=(20, 20)))
    reached, release = hold_once_begun(gateway, head.data)
    url = submit(head, job(by_uid(level), web(gateway.url), parameters=DENSE))
    assert reached.wait(120) and cluster.busy_workers()
    eventually(lambda: status_at(url)["progress"].get("patchesDone"))
    assert delete(url).json()["code"] == 499
    eventually(lambda: not cluster.busy_workers(), 60)
    release.set()
    assert not pacs.results_in(level) and not list((head.data / "jobs").iterdir())


def test_a_slide_whose_lock_a_frozen_worker_holds_is_embedded_beside_it(head, pacs, gateway):
    pacs.add(level := slide(SECTION))
    with contextlib.ExitStack() as frozen:

        def take_the_lock(request):
            if request.path.endswith("/metadata") and len(gateway.requests) == 2:  # the job's own, before the task
                (folder,) = (head.data / "jobs").iterdir()
                frozen.enter_context(claim(folder / "slide-0", level.SeriesInstanceUID, "", ""))
                taken.append(folder)

        gateway.before, taken = take_the_lock, []
        assert run(head, by_uid(level), web(gateway.url))["details"] == "Completed" and taken
    assert_cut_from(SECTION, *read_result(*pacs.results_in(level)))


def test_a_worker_that_dies_costs_no_job_and_the_uids_are_those_without_a_cluster(
    head, cluster, model_flags, pacs, gateway, tmp_path
):
    pacs.add(level := slide(SECTION, tile=(20, 20)))
    reached, release = hold_once_begun(gateway, head.data)
    url = submit(head, job(by_uid(level), web(gateway.url), parameters=DENSE))
    assert reached.wait(120)
    shutil.copytree(head.data, tmp_path / "copy", ignore=shutil.ignore_patterns("slide-*"))
    cluster.busy_workers()[0].process.kill()
    release.set()
    status = ended(url)
    assert status["details"] == "Completed"
    with serve(*model_flags, "--data-dir", tmp_path / "copy") as alone:
        assert ended(url.replace(head.url, alone.url))["outputResources"] == status["outputResources"]
    assert_cut_from(SECTION, *read_result(*pacs.results_in(level)))


def test_a_job_waits_for_a_scheduler_that_is_down_or_restarted_and_for_its_first_worker(model_flags, pacs):
    pacs.add(level := slide(SECTION))
    port = free_port()
    with serve(*model_flags, "--scheduler", f"tcp://127.0.0.1:{port}", "--store-timeout", 3) as server:
        url = submit(server, job(by_uid(level), pacs.web))
        eventually(lambda: "cannot be reached" in status_at(url).get("message", ""))
        with Cluster(workers=0, port=port) as empty:
            eventually(lambda: "Receive client connection" in empty.scheduler.log)
            empty.scheduler.process.kill()
        with Cluster(workers=1, port=port):
            assert ended(url)["details"] == "Completed"
