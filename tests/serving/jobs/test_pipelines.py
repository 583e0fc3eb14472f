"""From Orthanc through the service to a second Application."""

import io
import json
import threading

import numpy as np
import pytest
import requests
from dicomweb_client import DICOMwebClient
from werkzeug import Response

from tests.serving.results.conftest import Results
from tests.support.dicom import slide
from tests.support.jobs import by_uid, ended, fhir_at, job, read_result, run, status_at, submit, web
from tests.support.loopback import Loopback
from tests.support.processes import eventually, free_port, serve
from tests.support.slides import SECTION, assert_cut_from


class Next(Loopback):
    """An Application that accepts any request. The test plays the rest of its part."""

    def __init__(self):
        super().__init__(self.answer)
        self.jobs, self.status, self.on_job = [], None, lambda body: None
        self.endpoint = {"interface": "Application", "connectionDetails": {"uri": f"{self.url}/inference"}}

    def answer(self, request):
        if request.method == "GET":
            return Response(json.dumps(self.status), 200 if self.status else 404)
        self.jobs.append(body := json.loads(request.data))
        return self.on_job(body) or Response(json.dumps({"status": f"{self.url}/status/{len(self.jobs)}"}))


def call_back(body, status=200, **more):
    message = {"transactionID": body["transactionID"], "status": status, **more}
    return requests.post(body["responseURI"], json=message, timeout=60)


def fetch_vectors(body):
    details = body["inputResources"][0]["connectionDetails"]
    client = DICOMwebClient(details["uri"], headers={"Authorization": f"Bearer {details.get('authID')}"})
    ((study, series),) = [(study, series) for study in body["inputMetadata"]["studies"] for series in study["series"]]
    (uid,) = series["instances"][0]["SOPInstanceUID"]
    client.retrieve_instance(study["StudyInstanceUID"], series["SeriesInstanceUID"], uid).save_as(file := io.BytesIO())
    return read_result(file.getvalue())


@pytest.fixture
def following():
    with Next() as running:
        yield running


@pytest.fixture
def level(pacs):
    pacs.add(made := slide(SECTION, ContainerIdentifier=f"slide-{free_port()}"))
    return made


def test_a_pipeline_behind_a_token_through_a_restart_and_tight_retention(
    model_flags, pacs, level, following, fhir, orchestrator, tmp_path
):
    def get(url, token="secret"):
        return requests.get(url, headers={"Authorization": f"Bearer {token}"}, timeout=60)

    flags, port = [*model_flags, "--data-dir", tmp_path, "--results-bytes", 0], free_port()
    ehr = fhir_at(fhir)
    guarded_ehr = ehr | {"connectionDetails": ehr["connectionDetails"] | {"authType": "Bearer", "authID": "ehr-token"}}
    request = job(by_uid(level), [pacs.web, guarded_ehr], following.endpoint, pacs.web, guarded_ehr, priority=7)
    with serve(*flags, port=port, PATHEMBED_TOKEN="secret") as server:
        request["responseUri"] = orchestrator.url
        url = requests.post(
            f"{server.url}/inference", json=request, headers={"Authorization": "Bearer secret"}, timeout=60
        ).json()["status"]
        eventually(lambda: "next Application" in get(url).text)
        server.kill()
    (body,) = following.jobs
    assert (body["priority"], body["inputResources"][1:], body["outputEndpoints"]) == (7, [ehr], [ehr])
    assert body["inputResources"][0]["interface"] == "Application"
    assert not {"secret", "ehr-token"} & set(json.dumps(body).replace('"', " ").split())

    with serve(*flags, port=port, PATHEMBED_TOKEN="secret") as server:
        key = body["inputResources"][0]["connectionDetails"]["authID"]
        vectors, corners = fetch_vectors(body)
        assert_cut_from(SECTION, vectors, corners)
        assert np.array_equal(vectors, read_result(*pacs.results_in(level))[0])
        assert get(url).json()["details"] == "InProcess"
        assert len(get(f"{server.url}/results/v1/series", key).json()) == 1
        for path in ("metrics", "results/extendedquerytags", f"inference/status/{request['transactionID']}"):
            assert get(f"{server.url}/{path}", key).status_code == 401
        assert get(f"{server.url}/results/series", key[:-1] + "x").status_code == 401
        assert call_back(body | {"responseURI": f"{server.url}/inference/done/{key}"}).status_code == 401
        assert (call_back(body | {"transactionID": "other"}).status_code, call_back(body, None).status_code) == (
            422,
            422,
        )
        assert not orchestrator.requests

        assert call_back(body, "200").ok
        assert json.loads(eventually(lambda: orchestrator.requests)[0].data)["status"] == 200
        assert (get(url).json()["details"], call_back(body, 500).status_code) == ("Completed", 200)
        assert get(f"{server.url}/results/series", key).status_code == 401
        eventually(lambda: get(f"{server.url}/results/series").status_code == 204)
    assert len(following.jobs) == 1


def test_a_jobs_key_reads_only_its_own_studies(model_flags, pacs, level, following):
    pacs.add(other := slide(SECTION))
    with serve(*model_flags, PATHEMBED_TOKEN="secret") as server:
        for count, each in enumerate((level, other), 1):
            request = job(by_uid(each), pacs.web, following.endpoint)
            assert requests.post(
                f"{server.url}/inference", json=request, headers={"Authorization": "Bearer secret"}, timeout=60
            ).ok
            eventually(lambda count=count: len(following.jobs) == count)
        key = {"Authorization": f"Bearer {following.jobs[0]['inputResources'][0]['connectionDetails']['authID']}"}
        results = Results(f"{server.url}/results")
        assert [each["0020000D"]["Value"] for each in results.call("GET", "studies", headers=key).json()] == [
            [level.StudyInstanceUID]
        ]
        assert results.call("GET", f"studies/{other.StudyInstanceUID}", headers=key).status_code == 404


def test_a_jobs_result_is_found_by_model_hash_and_container(server, client, pacs, level):
    results, sha256 = Results(f"{server.url}/results"), client.reply()["metadata"]["model_sha256"]
    results.add({"path": "ContainerIdentifier", "level": "Series"})
    assert run(server, by_uid(level), pacs.web)["details"] == "Completed"
    results.add(
        {"path": "00731002", "vr": "LO", "privateCreator": "PATHEMBED", "level": "Series"},
        {"path": "00731003", "vr": "FD", "privateCreator": "PATHEMBED", "level": "Series"},
    )
    query = {"ContainerIdentifier": level.ContainerIdentifier, "00731002": sha256, "00731003": 0.5}
    (series,) = results.found("series", **query)
    assert results.found("series", **query | {"00731003": 1}) == []
    web_client = DICOMwebClient(results.url)
    (metadata,) = web_client.retrieve_series_metadata(level.StudyInstanceUID, series)
    link = metadata["006A0002"]["Value"][0]["00660121"]["Value"][5]["00660132"]["Value"][0]["00660125"]["BulkDataURI"]
    assert np.array_equal(
        np.frombuffer(*web_client.retrieve_bulkdata(link), "<f4"), read_result(*pacs.results_in(level))[0][:, 5]
    )


@pytest.mark.parametrize(
    ("status", "state", "words"),
    [
        ({"details": "Completed"}, "Completed", "Embedded 1 slide"),
        ({"details": "Failed", "reason": "no GPU"}, "Failed", "no GPU"),
        ({"details": "Completed", "status": 500}, "Failed", "by its status"),
        ({"dicom": {"state": "Completed", "status": "Fail"}}, "Failed", "by its status"),
    ],
)
def test_an_application_that_only_has_a_status(server, pacs, level, following, status, state, words):
    following.status = {"details": "InProgress"}
    url = submit(server, job(by_uid(level), pacs.web, following.endpoint))
    eventually(lambda: [each.path for each in following.requests].count("/status/1") >= 2)
    assert status_at(url)["details"] == "InProcess"
    assert run(server, by_uid(level), pacs.web)["details"] == "Completed"  # it holds up no other job
    following.status = status
    assert ((final := ended(url))["details"], words in json.dumps(final)) == (state, True)


def test_a_failure_called_back_before_the_reply_fails_the_job(server, pacs, level, following):
    following.on_job = lambda body: call_back(body, 415, message="wrong model").raise_for_status()
    status = run(server, by_uid(level), pacs.web, following.endpoint, pacs.web)
    assert (status["details"], "with status 415: wrong model" in status["reason"]) == ("Failed", True)
    assert len(pacs.results_in(level)) == 1


@pytest.mark.parametrize("status", [409, 422])
def test_an_application_that_refuses(server, pacs, level, following, status):
    following.on_job = lambda body: Response(status=status)
    assert f"answered HTTP {status}" in run(server, by_uid(level), pacs.web, following.endpoint, pacs.web)["reason"]
    assert following.jobs[0]["outputEndpoints"] == [pacs.web]


def test_a_call_back_counts_though_the_reply_is_lost(server, pacs, level, following):
    following.on_job = lambda body: call_back(body) and Response(status=400)
    assert run(server, by_uid(level), pacs.web, following.endpoint)["details"] == "Completed"


def test_a_part_of_a_case_is_not_handed_over(server, pacs, level, following):
    pacs.add(slide(mpp=None, StudyInstanceUID=level.StudyInstanceUID))
    status = run(server, by_uid(level, "study"), pacs.web, following.endpoint, pacs.web)
    assert (status["code"], "Nothing was handed" in status["reason"], following.jobs) == (415, True, [])
    assert len(pacs.results_in(level)) == 1


def test_one_of_two_applications_stays_down(model_flags, pacs, level, following):
    following.status = {"details": "Completed"}
    down = {"interface": "Application", "connectionDetails": {"uri": f"http://127.0.0.1:{free_port()}"}}
    with serve(*model_flags, "--job-retry-seconds", 1) as server:
        assert run(server, by_uid(level), pacs.web, following.endpoint, down)["code"] == 503
    assert len(following.jobs) == 1


def test_a_crash_before_the_reply_repeats_the_request_and_silence_times_out(
    model_flags, pacs, level, following, tmp_path
):
    release, port = threading.Event(), free_port()
    flags = [
        *model_flags,
        "--data-dir",
        tmp_path,
        "--application-timeout",
        2,
        "--public-url",
        "https://embed.example/x/",
    ]
    following.on_job = lambda body: release.wait(120) and Response(status=409)
    with serve(*flags, port=port) as server:
        url = submit(server, job(by_uid(level), pacs.web, following.endpoint)).replace(
            "https://embed.example/x", server.url
        )
        eventually(lambda: following.jobs)
        server.kill()
    release.set()
    with serve(*flags, port=port):
        assert "--application-timeout" in ended(url)["reason"]
    first, second = following.jobs
    assert first == second
    assert first["inputResources"][0]["connectionDetails"] == {"uri": "https://embed.example/x/results"}
    assert following.requests[-1].path == f"/inference/status/{first['transactionID']}"


@pytest.mark.parametrize("calls_back_first", [False, True])
def test_a_loop_of_applications_ends(server, pacs, level, following, calls_back_first):
    """The other Application answers each request by asking us for the same slide, with itself as the output."""
    urls = []

    def hand_back(body):
        if calls_back_first:
            call_back(body)
        urls.append(submit(server, job(by_uid(level), pacs.web, following.endpoint)))

    following.on_job = hand_back
    submit(server, job(by_uid(level), pacs.web, following.endpoint))
    eventually(lambda: urls and "form a loop" in status_at(urls[-1]).get("reason", ""))
    assert len(following.jobs) == (20 if calls_back_first else 5)
    following.status = {"details": "Failed"}
    assert all(ended(each) for each in urls)


def test_the_service_as_its_own_next_application_ends(server, pacs, level, fhir):
    itself = {"interface": "Application", "connectionDetails": {"uri": f"{server.url}/inference"}}
    assert "No slide was found" in run(server, by_uid(level), pacs.web, itself, fhir_at(fhir))["reason"]


def test_an_application_as_an_input_is_read_as_dicomweb(server, pacs, level):
    source = web(pacs.web["connectionDetails"]["uri"]) | {"interface": "Application"}
    assert run(server, by_uid(level), source, pacs.web)["details"] == "Completed"
    assert_cut_from(SECTION, *read_result(*pacs.results_in(level)))
