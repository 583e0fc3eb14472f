"""What the image would run, run as a process; and what it would be built from."""

import importlib.metadata
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement
from werkzeug import Response

from container import healthcheck
from pathembed.serving.cloud_platforms import Platform
from pathembed.serving.settings import ServeSettings
from tests.container import dockerfile
from tests.container.dockerfile import ROOT
from tests.support.client import Client, asking, expected, inlined, vectors_in
from tests.support.loopback import Loopback, self_signed
from tests.support.networks import as_levels
from tests.support.processes import free_port, running, serve


def health_check(**variables):
    _, *flags, script = dockerfile.exec_form("HEALTHCHECK")
    (copy,) = (line.split() for line in dockerfile.instructions("COPY") if Path(script).name in line)
    assert Path(copy[1], Path(copy[0]).name) == Path(script)
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, *flags, ROOT / copy[0]]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)


def test_the_entry_point_serves_a_model_from_cloud_storage_as_vertex_starts_it(sampler, bucket, tmp_path):
    for file in filter(Path.is_file, sampler.rglob("*")):
        bucket.put(f"artifacts/7/{file.relative_to(sampler)}", file.read_bytes())
    program, *words = dockerfile.exec_form("ENTRYPOINT") + dockerfile.exec_form("CMD")
    image = dockerfile.environment()
    for name, value in image.items():
        if value in ("/cache", "/data"):
            image[name] = tmp_path / value[1:]
            image[name].mkdir(exist_ok=True)
    port, route = free_port(), "/v1/endpoints/1/deployedModels/2"
    vertex = {
        "AIP_MODE": "PREDICTION",
        "AIP_HTTP_PORT": port,
        "AIP_HEALTH_ROUTE": route,
        "AIP_PREDICT_ROUTE": "/embed",
        "AIP_STORAGE_URI": f"gs://{bucket.name}/artifacts/7",
    }
    here = {"PATHEMBED_HOST": "127.0.0.1", "PATHEMBED_PRECISION": "float32", "STORAGE_EMULATOR_HOST": bucket.url}
    with running([Path(sys.executable).with_name(program), *words], port, image | vertex | here) as server:
        server.wait_for(route)
        (prediction,) = Client(server.url).reply(asking(inlined()), path="/embed")["predictions"]
        assert np.array_equal(as_levels(vectors_in(prediction)), expected())
        assert health_check(**vertex).returncode == 0
        server.process.terminate()
        assert server.process.wait(60) == 0
    assert any((tmp_path / "data").iterdir())
    assert "did not answer" in health_check(**vertex).stderr


@pytest.mark.parametrize(
    ("variables", "port"), [({}, 8080), ({"AIP_HTTP_PORT": "7080"}, 7080), ({"K_SERVICE": "a", "PORT": "7081"}, 7081)]
)
def test_the_image_listens_on_every_interface_and_leaves_the_port_to_the_platform(variables, port):
    variables = dockerfile.environment() | variables
    settings = ServeSettings(host=variables["PATHEMBED_HOST"], port=variables.get("PATHEMBED_PORT"))
    assert Platform.read(variables).address(settings) == ("0.0.0.0", port)


@pytest.mark.parametrize(("status", "exit_code"), [(200, 0), (503, 1)])
def test_the_health_check_follows_readiness(status, exit_code):
    with Loopback(lambda _: Response("{}", status)) as server:
        assert health_check(PATHEMBED_PORT=server.url.rpartition(":")[2]).returncode == exit_code
    assert [each.path for each in server.requests] == ["/health"]


@pytest.mark.parametrize(
    "variables",
    [{}, {"PATHEMBED_PORT": "1"}, {"AIP_HTTP_PORT": "2"}, {"K_SERVICE": "a"}, {"K_SERVICE": "a", "AIP_HTTP_PORT": "2"}],
)
def test_the_health_check_asks_the_port_that_the_server_takes(variables):
    variables = variables | {"PORT": "3"}
    _, port = Platform.read(variables).address(ServeSettings(port=variables.get("PATHEMBED_PORT")))
    assert healthcheck.port_of(variables) == port


def test_the_health_check_passes_on_a_server_with_tls_and_a_token(model_flags, tmp_path):
    with serve(*model_flags, "--tls-cert", self_signed(tmp_path), PATHEMBED_TOKEN="secret") as server:
        assert health_check(PATHEMBED_PORT=server.url.rpartition(":")[2]).returncode == 0


def test_the_base_has_the_python_that_the_project_requires():
    (base,) = dockerfile.instructions("FROM")
    assert base.startswith(f"python:{(ROOT / '.python-version').read_text().strip()}.")


def test_the_image_does_not_run_as_root():
    assert int(dockerfile.instructions("USER")[-1].partition(":")[0]) > 0


def test_the_builder_gets_every_package_and_only_what_is_copied():
    patterns = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")]
    linked = {each.name for each in (ROOT / "pathembed").iterdir() if each.is_symlink()}
    assert patterns[0] == "*"
    assert {each[1:] for each in patterns if each.startswith("!")} == dockerfile.copied()
    assert linked and {"pathembed", "compat", *linked} <= dockerfile.copied()
    assert all((ROOT / each).exists() for each in dockerfile.copied())


def test_each_cuda_wheel_is_pinned_within_tensorflows_range():
    lines = (ROOT / "container/constraints-gpu.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    needed = [Requirement(each) for each in importlib.metadata.requires("tensorflow") if "and-cuda" in each]
    assert set(pins) == {each.name for each in needed}
    assert [each for each in needed if pins[each.name] not in each.specifier] == []
