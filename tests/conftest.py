import gc
import os

import hypothesis
import pytest
from xdist.scheduler import LoadFileScheduling

from pathembed.model.encoder import load_encoder  # its package turns OpenVINO's telemetry off before a test imports it
from pathembed.model.options import ModelOptions
from pathembed.pathology.whole_files import locked
from tests.support import networks, processes
from tests.support.archive import Archive
from tests.support.client import Client

# Tests talk to loopback only: no metadata server, no Hugging Face, no proxy.
os.environ.update(
    NO_GCE_CHECK="true", HF_HUB_OFFLINE="1", NO_PROXY="127.0.0.1,localhost", no_proxy="127.0.0.1,localhost"
)
for name in [name for name in os.environ if name.startswith(("PATHEMBED_", "AIP_", "APPROVED_"))]:
    del os.environ[name]

# The first worker saves the models, which the fuzz tests do not wait for. Then come the long files, so that
# no worker is left alone with one at the end.
_ORDER = "model", "fuzz", "serving/web", "serving", "pathology/test_patches", "pathology", "container"

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("seeded")


class _ByFile(LoadFileScheduling):
    """The model's tests all go to one worker, so that the others never import TensorFlow."""

    def _split_scope(self, nodeid):
        return "tests/model" if nodeid.startswith("tests/model/") else super()._split_scope(nodeid)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    return _ByFile(config, log) if config.getvalue("dist") == "loadfile" else None


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported stays, so the garbage collector need not walk through it, now or later."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()
        gc.set_threshold(20_000)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [not item.nodeid.startswith(f"tests/{each}") for each in _ORDER])


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """The same for all of this run's workers."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory, shared_folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(shared_folder / "cache"))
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
def saved_models(shared_folder, private_folders):
    """Saved once, and the sampler translated, by the first worker that needs them."""
    folder = shared_folder / "models"
    with locked(shared_folder / "models.lock"):
        if not folder.exists():
            for forward in (networks.sampler, networks.stuck_on_one_grey):
                networks.save(forward, folder / forward.__name__)
            load_encoder(ModelOptions(str(folder / "sampler"), precision="float32")).close()
    return folder


@pytest.fixture(scope="session")
def sampler(saved_models):
    return saved_models / "sampler"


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
