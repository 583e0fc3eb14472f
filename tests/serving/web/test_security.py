"""The token, TLS, and what must not get out."""

import json
import logging
import re
import subprocess
import sys

import numpy as np
import pytest
import requests
from werkzeug import Response

from pathembed.serving.cloud_platforms import Platform
from pathembed.serving.process import logs
from pathembed.serving.settings import ServeSettings, SettingsError
from pathembed.serving.web.authentication import Token, exposure_warning
from tests.support.client import Client, asking, expected, in_store, inlined, read_reply, saved
from tests.support.dicom import TISSUE, slide
from tests.support.jobs import job, web
from tests.support.loopback import self_signed
from tests.support.processes import eventually, pathembed, serve, status_of

TOKEN = "open-sesame-4711"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture(scope="module")
def guarded(model_flags):
    with serve(
        *model_flags,
        "--job-retry-seconds",
        0,
        PATHEMBED_TOKEN=TOKEN,
        AIP_HEALTH_ROUTE="/both",
        AIP_PREDICT_ROUTE="/both",
    ) as running:
        yield running


def test_every_route_but_health_needs_the_token(guarded):
    paths = requests.get(f"{guarded.url}/openapi.json", headers=BEARER, timeout=60).json()["paths"]
    routes = [
        (method, re.sub(r"\{\w+\}", "1", path))
        for path, methods in paths.items()
        for method in methods
        if method != "parameters"
    ]
    others = [("get", "/"), ("get", "/absent"), ("post", "/both"), ("post", "/health"), ("post", "/v1/x:predict")]
    for method, path in [*routes, *others]:
        reply = requests.request(method, guarded.url + path, json={"instances": []}, timeout=60)
        if method == "get" and path.startswith("/health"):
            assert reply.status_code == 200
        else:
            assert (path, reply.status_code, reply.headers["WWW-Authenticate"][:6]) == (path, 401, "Bearer")
            assert "sampler" not in reply.text
    assert status_of(f"{guarded.url}/both") == 200
    assert np.array_equal(Client(guarded.url, **BEARER).pixels(inlined()), expected())


@pytest.mark.parametrize(
    "header", ["", "Bearer", TOKEN, f"Basic {TOKEN}", f"Bearer {TOKEN}x", f"Bearer {TOKEN[:-1]}", "Bearer é"]
)
def test_a_wrong_token(guarded, header):
    assert Client(guarded.url, Authorization=header).post().status_code == 401


@pytest.mark.parametrize("data", [b"secret", b"secret\r\n", "secret\n".encode("utf-16"), b"\xef\xbb\xbfBearer secret"])
def test_a_token_file_as_people_save_it(tmp_path, data):
    (tmp_path / "token").write_bytes(data)
    assert Token.read(ServeSettings(token_file=tmp_path / "token"), {}).admits("secret")


@pytest.mark.parametrize("text", ["", " \n", "two words"])
def test_an_unusable_token_does_not_leave_the_service_open(text):
    with pytest.raises(SettingsError, match="PATHEMBED_TOKEN must hold one token"):
        Token.read(ServeSettings(), {"PATHEMBED_TOKEN": text})


def test_tls(model_flags, tmp_path, monkeypatch):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate := self_signed(tmp_path)))
    with serve(*model_flags, "--tls-cert", certificate, ready=None) as server:
        plain, server.url = server.url, server.url.replace("http:", "https:")
        server.wait_for("/health")
        with server.connect(b"\x16\x03\x01"):  # a handshake that stalls
            assert np.array_equal(Client(server.url).pixels(inlined()), expected())
        assert (
            requests.post(
                f"{server.url}/predict", data=bytes(30_000_000), headers={"Content-Encoding": "br"}, timeout=60
            ).status_code
            == 415
        )
        assert (status_of(f"{plain}/health"), status_of(f"{plain}/metrics")) == (200, None)
        assert f"{server.url}/predict" in requests.get(server.url, timeout=60).text
        assert "Traceback" not in server.log


def test_unusable_tls_files_stop_the_start(tmp_path):
    (tmp_path / "a.pem").write_text("not a certificate")
    assert "PEM certificate" in pathembed("serve", "--tls-cert", tmp_path / "a.pem").stderr
    assert "needs --tls-cert" in pathembed("serve", "--tls-key", tmp_path / "a.pem").stderr


def test_the_warning_for_a_service_that_is_open_to_all():
    everywhere, stores = ServeSettings(host="0.0.0.0"), Platform(approved_stores=[])
    assert "APPROVED_DICOM_STORE_SOURCE_LIST or --job-hosts" in exposure_warning(everywhere, Platform(), False)
    assert "no allow-list in --job-hosts" in exposure_warning(ServeSettings(host="::"), stores, False)
    assert exposure_warning(ServeSettings(), Platform(port=8080), False)
    assert not exposure_warning(everywhere, Platform(), True)
    assert not exposure_warning(ServeSettings(host="0.0.0.0", job_hosts=["pacs"]), stores, False)
    assert not exposure_warning(ServeSettings(host="localhost"), Platform(), False)


def test_the_warning_is_given_at_start_up():
    """The server is made and not run, so nothing listens."""
    code = "from pathembed.serving.process.server import *; Server(ServeSettings(host='0.0.0.0'), Platform())"
    line = json.loads(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stderr)
    assert (line["severity"], "no token and no allow-list" in line["message"]) == ("WARNING", True)


def test_tokens_and_patients_stay_out_of_logs_errors_and_metrics(guarded, archive):
    secrets = ["st0re-t0ken", "pa55word", "MRN-4711", "Doe^Jane", "wr0ng-t0ken", TOKEN]
    level = slide(PatientID="MRN-4711", PatientName="Doe^Jane", BitsAllocated=16)
    url, client = archive.add(level), Client(guarded.url, **BEARER)
    said = [
        client.post(
            asking(in_store(url, level) | {"bearer_token": "st0re-t0ken"}),
            asking(in_store(url.replace("//", "//user:pa55word@") + "9", level)),
            asking(in_store(f"{url}?access_token=st0re-t0ken", level)),
            asking({"image_file_uri": "https://x/y?token=st0re-t0ken", "bearer_token": ["st0re-t0ken"]}),
            path="/MRN-4711:predict?PatientName=Doe^Jane",
        ).text,
        Client(guarded.url, Authorization="Bearer wr0ng-t0ken").post().text,
        requests.get(f"{guarded.url}/inference/status/MRN-4711", headers=BEARER, timeout=60).text,
    ]
    for malformed in (b"GET /MRN-4711 x y\r\n\r\n", b"GET / HTTP/1.1\r\nAuthorization Bearer wr0ng-t0ken\r\n\r\n"):
        with guarded.connect(malformed) as connection:
            status, reply = read_reply(connection)
            assert status == 400
            said.append(reply["error"]["description"])
    archive.intercept = lambda request: Response(f"{request.url} {request.headers}", 400)
    source = web(archive.url, authType="Bearer", authID="st0re-t0ken")
    patient = {"type": "FHIR", "resources": [{"resourceType": "Patient", "id": "MRN-4711"}]}
    for request in (
        job({"type": "PATIENT_ID", "patientId": "MRN-4711"}, source),
        job(patient, source | {"interface": "FHIR"}),
    ):
        status = requests.post(f"{guarded.url}/inference", json=request, headers=BEARER, timeout=60).json()["status"]
        said.append(eventually(lambda at=status: requests.get(at, headers=BEARER, timeout=60).json().get("reason")))
    said += [requests.get(f"{guarded.url}/metrics", headers=BEARER, timeout=60).text, guarded.log]
    assert [each for each in secrets if each in " ".join(said)] == []
    assert level.SeriesInstanceUID not in said[-1] + said[-2]


@pytest.mark.parametrize("form", ["text", "json"])
def test_a_fault_is_logged_without_the_words_of_its_exception(form, capsys, monkeypatch):
    for name in ("pathembed", "gunicorn.error"):
        for attribute in ("handlers", "propagate", "level"):
            monkeypatch.setattr(logger := logging.getLogger(name), attribute, getattr(logger, attribute))
    logs.configure(form)
    patient = "MRN-4711"
    try:
        int(patient)
    except ValueError:
        logging.getLogger("pathembed").exception("It failed")
    said = capsys.readouterr().err
    assert ("ValueError" in said, "int(patient)" in said, patient in said) == (True, True, False)


WATCH = """
import ipaddress, json, sys

def watch(event, arguments):
    if event in ("socket.connect", "socket.sendto", "socket.sendmsg", "socket.bind"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else None
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "urllib.Request"):
        host = arguments[0]
    else:
        return
    with open({record!r}, "a") as file:
        print(json.dumps([event, str(host)]), file=file)
    if host not in (None, "127.0.0.1"):
        raise PermissionError("this test lets nothing out")

sys.addaudithook(watch)
"""


def test_start_up_and_a_prediction_open_no_outside_connection(bucket, tmp_path, monkeypatch):
    """With nothing set that quiets a library. Whatever tried to get out would be stopped, and recorded."""
    for name in ("CI", "TF_BUILD", "JENKINS_URL", "NO_GCE_CHECK", "HF_HUB_OFFLINE"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "sitecustomize.py").write_text(WATCH.format(record=str(record := tmp_path / "record")))
    (home := tmp_path / "home").mkdir()
    flags = ["--precision", "int8", "--cache-dir", tmp_path / "cache"]  # this start runs TensorFlow and OpenVINO
    with serve(*flags, PYTHONPATH=tmp_path, HOME=home, STORAGE_EMULATOR_HOST=bucket.url) as server:
        image = {"image_file_uri": bucket.put("quiet.png", saved(TISSUE))}
        predictions = Client(server.url).reply(asking(inlined()), asking(image))["predictions"]
        assert all("result" in each for each in predictions)
        held = server.worker.net_connections()  # native code too
    events = [json.loads(line) for line in record.read_text().splitlines()]
    assert ["socket.connect", "127.0.0.1"] in events
    assert [each for each in events if each[1] not in ("127.0.0.1", "None") and each != ["socket.bind", "::1"]] == []
    assert {each.raddr.ip for each in held if each.raddr} <= {"127.0.0.1"}
    assert not (home / "intel").exists()
