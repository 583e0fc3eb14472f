"""Real servers on loopback: pathembed under gunicorn, Orthanc, and a Cloud Storage emulator."""

import contextlib
import itertools
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from tests.support import forking
from tests.support.dicom import file_bytes, series_suffix

PATHEMBED = str(Path(sys.executable).with_name("pathembed"))
_PLUGIN = Path("/usr/share/orthanc/plugins/libOrthancDicomWeb.so")
_FIRST_PORT = 12_000 + 1000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 20)
_TRIES = itertools.count(os.getpid())


def need(found, packages):
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"To run this test: sudo apt-get install {packages}")
    return found


def free_port():
    """Below those that the system hands out, and from this worker's own range, so that nothing takes it meanwhile."""
    while True:
        with (
            contextlib.suppress(OSError),
            socket.create_server(("127.0.0.1", _FIRST_PORT + next(_TRIES) % 1000)) as probe,
        ):
            return probe.getsockname()[1]


def eventually(condition, seconds=180):
    """For a state in another process, which has no event to wait on."""
    began = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, "the condition never came true"
        time.sleep(min(0.02 + waited / 5, 0.25))  # asking costs more than most of what is waited for
    return result


def status_of(url):
    try:
        return requests.get(url, timeout=10).status_code
    except requests.RequestException:
        return None


@dataclass
class Running:
    url: str
    process: subprocess.Popen
    log_path: Path

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    @property
    def worker(self):
        (child,) = psutil.Process(self.process.pid).children()
        return child

    def connect(self, data=b""):
        connection = socket.create_connection(("127.0.0.1", int(self.url.rpartition(":")[2])), timeout=120)
        connection.sendall(data)
        return connection

    def metric(self, name, **labels):
        families = text_string_to_metric_families(requests.get(f"{self.url}/metrics", timeout=60).text)
        samples = [each for family in families for each in family.samples if each.name == f"pathembed_{name}"]
        return sum(each.value for each in samples if labels.items() <= each.labels.items())

    def kill(self):
        """kill -9, of the worker too."""
        family = psutil.Process(self.process.pid).children(recursive=True)
        for each in (self.process, *family):
            each.kill()
        self.process.wait()

    def wait_for(self, path):
        eventually(lambda: self.process.poll() is not None or status_of(self.url + path) == 200)
        assert self.process.poll() is None, self.log


@contextlib.contextmanager
def running(command, port, environment=None, may_fork=False):
    with tempfile.NamedTemporaryFile() as log:
        variables = os.environ | {name: str(value) for name, value in (environment or {}).items()}
        if may_fork and forking.suits(environment or {}):
            process = forking.ForkedCommand(command, variables, log.name, log.name)
        else:
            process = subprocess.Popen(list(map(str, command)), env=variables, stdout=log, stderr=log)
        with process:
            try:
                yield Running(f"http://127.0.0.1:{port}", process, Path(log.name))
            finally:
                process.terminate()


@contextlib.contextmanager
def serve(*flags, ready="/health", port=None, **environment):
    port = port or free_port()
    with tempfile.TemporaryDirectory() as data:
        defaults = {"PATHEMBED_PORT": port, "PATHEMBED_DATA_DIR": data}
        with running([PATHEMBED, "serve", *flags], port, defaults | environment, may_fork=True) as server:
            if ready:
                server.wait_for(ready)
            yield server


def pathembed(*arguments, cwd=None, **environment):
    variables = os.environ | {name: str(value) for name, value in environment.items()}
    command = [PATHEMBED, *map(str, arguments)]
    if not forking.suits(environment):
        return subprocess.run(command, env=variables, cwd=cwd, capture_output=True, text=True, timeout=600)
    return forking.run(command, variables, cwd)


@dataclass
class Orthanc:
    url: str

    def results_in(self, instance, modality="ANN"):
        """The files of that modality in the instance's study."""
        query = {"Level": "Instance", "Query": {"StudyInstanceUID": instance.StudyInstanceUID, "Modality": modality}}
        ids = requests.post(f"{self.url}/tools/find", json=query, timeout=60).json()
        return [requests.get(f"{self.url}/instances/{each}/file", timeout=60).content for each in ids]

    def add(self, *instances):
        """Stores them, and gives the first one's series URL."""
        for instance in instances:
            requests.post(f"{self.url}/instances", data=file_bytes(instance), timeout=60).raise_for_status()
        return f"{self.url}/dicom-web{series_suffix(instances[0])}"


@contextlib.contextmanager
def orthanc(**settings):
    program = shutil.which("Orthanc", path=f"{os.environ['PATH']}:/usr/sbin")
    need(program and _PLUGIN.exists(), "orthanc orthanc-dicomweb")
    with tempfile.TemporaryDirectory() as directory:
        port, path = free_port(), Path(directory, "settings.json")
        folders = {"StorageDirectory": directory, "IndexDirectory": directory}
        fixed = {"HttpPort": port, "DicomServerEnabled": False, "Plugins": [str(_PLUGIN)], "SyncStorageArea": False}
        path.write_text(json.dumps(folders | fixed | settings))
        with running([program, path], port) as server:
            server.wait_for("/system")
            yield Orthanc(server.url)
            server.process.kill()  # an orderly stop takes seconds


@dataclass
class Bucket:
    url: str
    name: str = "slides"

    def put(self, name, data):
        query = {"uploadType": "media", "name": name}
        upload = f"{self.url}/upload/storage/v1/b/{self.name}/o"
        headers = {"Content-Type": "application/octet-stream"}
        requests.post(upload, params=query, data=data, headers=headers, timeout=60).raise_for_status()
        return f"gs://{self.name}/{name}"


@contextlib.contextmanager
def cloud_storage():
    port = free_port()
    command = [sys.executable, "-m", "gcp_storage_emulator", "start", "--host", "127.0.0.1", "--port", port]
    with running([*command, "--in-memory", "--default-bucket", Bucket.name], port, may_fork=True) as emulator:
        emulator.wait_for(f"/storage/v1/b/{Bucket.name}")
        yield Bucket(emulator.url)
