"""Logs, metrics and the OpenAPI document."""

import datetime
import json
import re
import subprocess
import sys

import pytest
import requests

from pathembed.serving.cloud_platforms import Platform
from pathembed.serving.jobs.service import JobService
from pathembed.serving.results.archive import ResultsArchive
from pathembed.serving.settings import ServeSettings
from pathembed.serving.storage.data_directory import DataDirectory
from pathembed.serving.web.app import create_app
from pathembed.serving.web.service import Service
from tests.support.client import Client, asking, in_store, inlined
from tests.support.dicom import slide
from tests.support.processes import eventually, serve


@pytest.fixture(scope="module")
def server(model_flags, server):
    """Its model comes from the cache that the shared server filled, so TensorFlow prints nothing of its own."""
    with serve(*model_flags) as running:
        yield running


def test_each_log_line_is_json_and_a_requests_has_its_id(server):
    trace = "0af7651916cd43dd8448eb211c80319c"
    reply = Client(server.url, traceparent=f"00-{trace}-b7ad6b7169203331-01").post(asking(inlined()), {})
    eventually(lambda: reply.headers["X-Request-Id"] in server.log)
    lines = [json.loads(each) for each in server.log.splitlines()]
    assert all(each["severity"] == "INFO" and datetime.datetime.fromisoformat(each["time"]).tzinfo for each in lines)
    (line,) = [each for each in lines if each.get("requestId") == reply.headers["X-Request-Id"]]
    assert (line["httpRequest"]["status"], line["patches"], line["logging.googleapis.com/trace"]) == (200, 4, trace)
    assert line["errors"] == {"INVALID_REQUEST_FIELD_ERROR": 1}
    assert not any("health" in each["message"] for each in lines)


@pytest.mark.parametrize(("given", "is_kept"), [("gateway-0042", True), ('a "b" c d e f', False), ("x" * 65, False)])
def test_a_callers_own_request_id(server, given, is_kept):
    assert (Client(server.url, **{"X-Request-Id": given}).post().headers["X-Request-Id"] == given) == is_kept


def test_metrics_count_what_happened(server, archive):
    watched = [
        ("requests_total", {"route": "predict.embed", "status": "200"}, 1),
        ("requests_total", {"route": "unknown", "status": "404"}, 1),
        ("errors_total", {"code": "IMAGE_ERROR"}, 1),
        ("patches_total", {}, 8),
        ("batch_size_sum", {}, 8),
    ]
    eventually(lambda: server.metric("queue_requests") == 0)
    before = [server.metric(name, **labels) for name, labels, _ in watched]
    source = in_store(archive.add(level := slide()), level)
    Client(server.url).reply(
        asking(inlined()), asking(inlined(b"junk")), asking(source, transform_imaging_to_icc_profile="SRGB")
    )
    requests.get(f"{server.url}/absent", timeout=60)
    for (name, labels, added), start in zip(watched, before, strict=True):
        eventually(lambda: server.metric(name, **labels) == start + added)  # noqa: B023
    for stage in ("receive", "parse", "metadata", "memory", "fetch", "decode", "prepare", "queue", "encode", "render"):
        assert server.metric("stage_seconds_sum", stage=stage) > 0
    assert server.metric("ready") == 1


def test_the_server_does_what_its_openapi_document_says(model_flags, archive, tmp_path):
    """The allow-lists keep the server from connecting to the addresses that schemathesis makes up.

    The two checks left out expect one status for a request, where a malformed instance fails alone under 200 and a
    well-formed one may name something that does not exist.
    """
    closed = {"APPROVED_GCS_SOURCE_LIST": "[]", "APPROVED_DICOM_STORE_SOURCE_LIST": "[]", "PATHEMBED_TOKEN": "secret"}
    with serve(*model_flags, "--job-hosts", archive.url.removeprefix("http://"), **closed) as server:
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json", "--no-color"]
        command += ["--header", "Authorization: Bearer secret", "--seed", "1", "--max-examples", "25"]
        command += ["--checks", "all", "--exclude-checks", "negative_data_rejection,positive_data_acceptance"]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=900, check=False)
        assert result.returncode == 0, result.stdout + result.stderr
        assert '"ERROR"' not in server.log


def test_the_openapi_document_has_every_route_but_pages_and_aliases(tmp_path):
    service, directory = Service(ServeSettings(features=[tmp_path]), Platform()), DataDirectory(tmp_path / "data")
    results = ResultsArchive(service, directory)
    app = create_app(service, JobService(service, directory, results), results)
    routes = {
        (method.lower(), re.sub(r"<.*?>", "*", rule.rule))
        for rule in app.url_map.iter_rules()
        for method in rule.methods - {"HEAD"}
        if not re.search(r"^/$|^/view|^/results/v1|:predict$|:rawPredict$", rule.rule)
    }
    paths = app.view_functions["openapi.read"]().json["paths"]
    described = {
        (method, re.sub(r"{.*?}", "*", path)) for path in paths for method in paths[path].keys() - {"parameters"}
    }
    assert described == routes


def test_a_real_reply_fits_the_openapi_document(server):
    import schemathesis

    operation = schemathesis.openapi.from_url(f"{server.url}/openapi.json")["/predict"]["POST"]
    reply = Client(server.url).post(asking(inlined(), unknown=1), {})
    assert "warnings" in reply.json()["predictions"][0]["result"]
    assert operation.is_valid_response(reply)
