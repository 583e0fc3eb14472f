import os

import hypothesis
import pytest

import pathembed.model  # noqa: F401  (turns OpenVINO's telemetry off before any test imports it)
from tests.support import networks, processes
from tests.support.archive import Archive
from tests.support.client import Client

# Tests talk to loopback only: no metadata server, no Hugging Face, no proxy.
os.environ.update(
    NO_GCE_CHECK="true", HF_HUB_OFFLINE="1", NO_PROXY="127.0.0.1,localhost", no_proxy="127.0.0.1,localhost"
)
for name in [name for name in os.environ if name.startswith(("PATHEMBED_", "AIP_", "APPROVED_"))]:
    del os.environ[name]

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("data")))
        yield


@pytest.fixture
def archive():
    with Archive() as running:
        yield running


@pytest.fixture(scope="session")
def orthanc():
    with processes.orthanc() as running:
        yield running


@pytest.fixture(scope="session")
def bucket():
    with processes.cloud_storage() as running:
        yield running


@pytest.fixture(scope="session")
def sampler(tmp_path_factory):
    return networks.save(networks.sampler, tmp_path_factory.mktemp("models") / "sampler")


@pytest.fixture(scope="session")
def model_flags(sampler):
    return ["--model", sampler, "--precision", "float32"]


@pytest.fixture(scope="session")
def server(model_flags, bucket):
    with processes.serve(*model_flags, STORAGE_EMULATOR_HOST=bucket.url) as running:
        yield running


@pytest.fixture(scope="session")
def client(server):
    return Client(server.url)
