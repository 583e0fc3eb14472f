"""The process: starting, failing to start, settings, and the demonstration."""

import json
import shlex
import socket
import subprocess
import sys
import threading

import numpy as np
import pytest
import requests
from werkzeug import Response

from pathembed.serving.cloud_platforms import Platform
from pathembed.serving.settings import ModelSettings, ServeSettings, SettingsError
from tests.support.client import Client, asking, expected, head, in_store, inlined, saved, vectors_in
from tests.support.dicom import TISSUE, slide
from tests.support.loopback import Loopback
from tests.support.processes import eventually, free_port, pathembed, serve, status_of


def test_the_port_opens_before_the_model_loads_and_a_failure_ends_the_process():
    release = threading.Event()
    with (
        Loopback(lambda _: release.wait(120) and Response(json.dumps({}), 403)) as storage,
        serve("--model", "gs://models/vit", ready="/health/live", STORAGE_EMULATOR_HOST=storage.url) as server,
    ):
        assert status_of(f"{server.url}/health") == 503
        assert requests.post(f"{server.url}/predict", json={"instances": []}, timeout=60).status_code == 503
        release.set()
        assert server.process.wait(120) == 1
        assert "refused access to gs://models/vit" in server.log
        assert "Traceback" not in server.log


def test_vertex_variables_and_allow_lists(sampler, bucket, archive):
    port, route = free_port(), "/v1/endpoints/1/deployedModels/2"
    vertex = {"AIP_MODE": "PREDICTION", "AIP_HTTP_PORT": port, "AIP_HEALTH_ROUTE": route, "AIP_PREDICT_ROUTE": route}
    lists = {
        "APPROVED_GCS_SOURCE_LIST": '["gs://slides/open"]',
        "APPROVED_DICOM_STORE_SOURCE_LIST": f"{archive.url}/web",
    }
    others = {"AIP_STORAGE_URI": sampler, "PATHEMBED_PORT": "tcp://127.0.0.1:1", "STORAGE_EMULATOR_HOST": bucket.url}
    with serve(
        "--host", "127.0.0.1", "--precision", "float32", ready=route, port=port, **vertex, **lists, **others
    ) as server:
        client, level = Client(server.url), slide()
        assert set(client.reply(asking(inlined()), path=route)) == {"predictions", "metadata"}
        assert np.array_equal(client.pixels({"image_file_uri": bucket.put("open/a.png", saved(TISSUE))}), expected())
        assert client.refusal({"image_file_uri": "gs://slides/a.png"})[0] == "UNAPPROVED_GCS_BUCKET_ERROR"
        assert np.array_equal(client.pixels(in_store(url := archive.add(level), level)), expected())
        assert client.refusal(in_store(url.replace("/web/", "/web2/"), level))[0] == "UNAPPROVED_DICOM_STORE_ERROR"
        server.process.terminate()
        assert server.process.wait(60) == 0


def test_a_caller_who_hangs_up_costs_no_more_reading(server, client, archive):
    level, hung_up = slide(), threading.Event()
    archive.intercept = lambda _: hung_up.wait(60) and None
    request = in_store(archive.add(level), level)
    body = json.dumps({"instances": [asking(request | {"bearer_token": f"t{n}"}) for n in range(100)]}).encode()
    with server.connect(head(len(body)) + body) as connection:
        eventually(lambda: archive.requests)
        connection.shutdown(socket.SHUT_WR)
        hung_up.set()
        assert connection.recv(12) == b"HTTP/1.1 499"
    assert len(archive.requests) <= 16


def test_a_process_ends_though_its_log_cannot_be_written():
    code = (
        "import sys; from pathembed.serving.process.exiting import exit_at_once; sys.stderr.write('.'); exit_at_once(7)"
    )
    with open("/dev/full", "w") as full:  # noqa: PTH123
        assert subprocess.run([sys.executable, "-E", "-c", code], stderr=full, check=False).returncode == 7


def test_the_address_follows_vertex():
    assert Platform.read({}).address(ServeSettings()) == ("127.0.0.1", 8080)
    assert Platform.read({"AIP_HTTP_PORT": "7080"}).address(ServeSettings()) == ("0.0.0.0", 7080)


def test_the_default_encoder_is_never_taken_silently_on_vertex():
    vertex = {"AIP_MODE": "PREDICTION", "AIP_STORAGE_URI": ""}
    with pytest.raises(SettingsError, match="No model was given"):
        ModelSettings().model_options(vertex)
    assert ModelSettings(model="efficientnet-lite0").model_options(vertex).model == "efficientnet-lite0"


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"APPROVED_GCS_SOURCE_LIST": "['gs://a']"}, "JSON list"),
        ({"APPROVED_DICOM_STORE_SOURCE_LIST": "pacs.example"}, "not a URL"),
        ({"PATHEMBED_MAX_PATCHES": "0"}, "--max-patches"),
        ({"PATHEMBED_ENGINE": "torch"}, "tensorflow"),
    ],
)
def test_a_bad_setting_stops_the_start(variables, message):
    result = pathembed("serve", **variables)
    assert result.returncode != 0
    assert message in result.stderr
    assert "Traceback" not in result.stderr


def test_a_port_that_is_taken_ends_with_the_remedy(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = pathembed("serve", "--port", taken.getsockname()[1], "--data-dir", tmp_path)
    assert result.returncode == 1 and "another --port" in result.stderr.splitlines()[-1]


def test_help_imports_nothing_heavy():
    code = "import sys, serving.cli; print(*{'tensorflow', 'openvino', 'cv2', 'pydicom', 'flask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_the_demo_embeds_a_drawn_image_and_leaves_a_request_that_works(server, tmp_path):
    result = pathembed("demo", cwd=tmp_path, HF_HUB_CACHE=tmp_path / "empty")
    assert result.returncode == 0, result.stderr
    for fact in ("built-in encoder", "drawn", "48 x 1280", "not Path Foundation", "openvino", "patches/s"):
        assert fact in result.stdout
    assert {"drawn-slide.h5", "drawn-slide-3.png"} <= {each.name for each in (tmp_path / "demo-output").iterdir()}
    assert result.stdout.endswith("pathembed view demo-output\n")
    curl = shlex.split(next(line for line in result.stdout.splitlines() if "curl" in line))
    reply = requests.post(f"{server.url}/predict", data=(tmp_path / curl[-1][1:]).read_bytes(), timeout=60)
    assert len(vectors_in(reply.json()["predictions"][0])) == 48


def test_the_demo_with_an_image_of_ones_own(model_flags, tmp_path):
    (tmp_path / "my slide.jpg").write_bytes(saved(TISSUE, "JPEG"))
    assert "6 x 432" in pathembed("demo", "my slide.jpg", *model_flags, cwd=tmp_path).stdout
    assert "absent" in pathembed("demo", "my slide.jpg", cwd=tmp_path, PATHEMBED_MODEL="./absent").stderr
    assert "No such file" in pathembed("demo", "absent.png", cwd=tmp_path).stderr
