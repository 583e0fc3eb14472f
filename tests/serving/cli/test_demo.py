"""Which model `pathembed demo` takes, with a mock of Hugging Face on loopback."""

import os
import shlex
import socket
import subprocess

import pytest
from huggingface_hub import constants

from pathembed.serving.cli import demo_model
from pathembed.serving.cli.demo_model import DemoModel, choose_demo_model
from pathembed.serving.settings import ModelSettings
from tests.model.networks.test_downloads import files_of, hub  # noqa: F401  (a fixture)
from tests.support.checkpoints import write_transformers
from tests.support.client import saved
from tests.support.dicom import TISSUE
from tests.support.processes import PATHEMBED, free_port

NO_MODEL = ModelSettings()
VIT = ModelSettings(model="dinov2-small")


@pytest.fixture
def mock_hub(hub, tmp_path):  # noqa: F811
    hub.publish(files_of(write_transformers(tmp_path / "vit", "dinov2", size=224, depth=1)))
    return hub


@pytest.fixture
def silent_hub():
    """Give the URL of a socket that accepts connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"


@pytest.fixture
def point_at(tmp_path, monkeypatch):
    """Return a function that gives the hub another address, with an empty cache and a timeout of years."""

    def point(url):
        monkeypatch.setattr(constants, "ENDPOINT", url)

    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "empty"))
    monkeypatch.setattr(constants, "HF_HUB_ETAG_TIMEOUT", 10**9)
    monkeypatch.setattr(demo_model, "_HUB_SECONDS", 1)
    return point


def assert_falls_back(capsys):
    assert choose_demo_model(NO_MODEL) == DemoModel(NO_MODEL)
    output = capsys.readouterr().out
    assert "cannot be fetched from Hugging Face" in output
    assert "uses the built-in encoder" in output
    return output


def test_it_fetches_the_trained_vit_and_keeps_the_other_settings(mock_hub):
    chosen = choose_demo_model(ModelSettings(precision="float32"))
    assert chosen == DemoModel(ModelSettings(model="dinov2-small", precision="float32"))
    assert "model.safetensors" in mock_hub.downloaded
    assert all("/facebook/dinov2-small" in request.path for request in mock_hub.requests)


def test_a_folder_with_the_models_name_is_not_taken_for_it(mock_hub, tmp_path, monkeypatch):
    (tmp_path / "dinov2-small").mkdir()
    monkeypatch.chdir(tmp_path)
    assert choose_demo_model(NO_MODEL).settings.model == "hf://facebook/dinov2-small"


def test_a_named_model_is_kept_and_the_hub_is_not_asked(mock_hub, monkeypatch):
    mock_hub.status = 503
    assert choose_demo_model(VIT) == DemoModel(VIT)
    monkeypatch.setenv("AIP_STORAGE_URI", "gs://models/vit")
    assert choose_demo_model(NO_MODEL) == DemoModel(NO_MODEL)
    assert mock_hub.requests == []


def test_a_refused_connection_gives_the_built_in_encoder(point_at, capsys):
    point_at(f"http://127.0.0.1:{free_port()}")
    assert "refused" in assert_falls_back(capsys)


def test_a_hub_that_never_answers_gives_the_built_in_encoder(point_at, silent_hub, capsys):
    point_at(silent_hub)
    assert "no answer" in assert_falls_back(capsys)


def test_a_failed_name_lookup_gives_the_built_in_encoder(point_at, monkeypatch, capsys):
    def fail(*_arguments, **_options):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    point_at(f"http://localhost:{free_port()}")
    monkeypatch.setattr(socket, "getaddrinfo", fail)
    assert "not known" in assert_falls_back(capsys)


def test_a_hub_that_lists_files_and_does_not_give_them_gives_the_built_in_encoder(mock_hub, capsys):
    mock_hub.failing = {"model.safetensors"}
    assert "Bad request" in assert_falls_back(capsys)


def test_with_a_silent_hub_the_cached_copy_is_used_and_the_printed_line_works(mock_hub, silent_hub, tmp_path):
    assert choose_demo_model(NO_MODEL) == DemoModel(VIT)
    (tmp_path / "a.png").write_bytes(saved(TISSUE))
    variables = os.environ | {
        "HF_ENDPOINT": silent_hub,
        "HF_HUB_CACHE": constants.HF_HUB_CACHE,
        "HF_HUB_OFFLINE": "0",
        "HF_HUB_ETAG_TIMEOUT": str(10**9),
    }

    def run(line):
        options = {"cwd": tmp_path, "env": variables, "capture_output": True, "text": True, "timeout": 300}
        result = subprocess.run(["sh", "-c", line], check=False, **options)
        assert result.returncode == 0, result.stderr
        return result.stdout

    output = run(shlex.join([PATHEMBED, "demo", "a.png", "--precision", "float32"]))
    assert "uses the copy in Hugging Face's cache" in output
    assert "Model    facebook/dinov2-small" in output
    serve, embed, view = (line for line in output.splitlines() if PATHEMBED in line)
    assert all(line.startswith("  HF_HUB_OFFLINE=1 ") for line in (serve, embed, view))
    assert "serve --model dinov2-small" in serve
    run(embed)
    assert "skipped" in (tmp_path / "demo-output/summary.csv").read_text()
