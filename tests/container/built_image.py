"""The image that `make check-image` has just built. The file's name keeps it out of `make test`."""

import contextlib
import json
import os
import subprocess
import textwrap
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.support.client import Client, asking, expected, inlined, vectors_in
from tests.support.networks import as_levels
from tests.support.processes import free_port, running, serve

IMAGE = "pathembed"
MOST_BYTES = 2_050_000_000  # beyond the base's first layer, which holds all of a stand-in base
# Chroot isolation shares this machine's network.
ON_LOOPBACK = {"PATHEMBED_HOST": "127.0.0.1", "NO_GCE_CHECK": "true"}


def buildah(*words):
    return subprocess.run(["buildah", *words], stdout=subprocess.PIPE, text=True, check=True, timeout=600).stdout


@pytest.fixture(scope="module")
def image():
    return json.loads(buildah("inspect", "--type=image", IMAGE))


@pytest.fixture
def container():
    name = buildah("from", "--pull-never", IMAGE).strip()
    yield name
    buildah("rm", name)


@contextlib.contextmanager
def started(image, container, port, variables, health_route):
    """Runs the image's own command as its own user. Afterwards, its health check must pass and SIGTERM must end it."""
    config = image["Docker"]["config"]
    run = ["run", *(f"--env={name}={value}" for name, value in (variables | ON_LOOPBACK).items()), container, "--"]
    with running(["buildah", *run, *config["Entrypoint"], *config["Cmd"]], port) as server:
        server.wait_for(health_route)
        family = psutil.Process(server.process.pid).children(recursive=True)
        main = next(each for each in family if each.name() == "pathembed")
        try:
            yield Client(server.url)
            buildah(*run, *config["Healthcheck"]["Test"][1:])
        finally:
            main.terminate()
        assert server.process.wait(60) == 0, server.log


def test_it_is_small_enough(image):
    layers = json.loads(image["Manifest"])["layers"]  # not compressed, in local storage
    size = sum(each["size"] for each in layers)
    print(f"{size / 1e9:.2f} GB, of which the base's first layer is {layers[0]['size'] / 1e9:.2f} GB")
    assert size - layers[0]["size"] < MOST_BYTES


def test_it_serves_a_model_from_cloud_storage_under_the_variables_of_vertex(image, container, sampler, bucket):
    for file in filter(Path.is_file, sampler.rglob("*")):
        bucket.put(f"artifacts/{file.relative_to(sampler)}", file.read_bytes())
    port, route = free_port(), "/v1/endpoints/1/deployedModels/2"
    variables = {
        "AIP_MODE": "PREDICTION",
        "AIP_HTTP_PORT": port,
        "AIP_HEALTH_ROUTE": route,
        "AIP_PREDICT_ROUTE": f"{route}:predict",
        "AIP_STORAGE_URI": f"gs://{bucket.name}/artifacts",
        "STORAGE_EMULATOR_HOST": bucket.url,
        "PATHEMBED_PRECISION": "float32",
    }
    with started(image, container, port, variables, route) as client:
        (prediction,) = client.reply(asking(inlined()), path=f"{route}:predict")["predictions"]
    assert np.array_equal(as_levels(vectors_in(prediction)), expected())


def test_on_the_port_of_cloud_run_it_compiles_the_default_encoder_as_a_full_tensorflow_does(image, container):
    port = free_port()
    variables = {"K_SERVICE": "pathembed", "PORT": port, "PATHEMBED_PRECISION": "float32"}
    with started(image, container, port, variables, "/health") as client:
        reply = client.reply(asking(inlined()))
    with serve("--precision", "float32") as server:
        wanted = Client(server.url).predict(inlined())
    assert reply["metadata"]["engine"] == "openvino"
    assert np.allclose(vectors_in(reply["predictions"][0]), vectors_in(wanted), atol=1e-4)


def test_it_trains_classifies_and_searches_without_what_was_left_out(container):
    script = """set -e
        pathembed demo
        printf 'slide,label\\ndrawn-slide,a\\ndrawn-slide-2,b\\ndrawn-slide-3,a\\nother,b\\n' > labels.csv
        pathembed embed demo-output/drawn-slide-2.jpg --slide-mpp 0.5 --overlap 32 --engine tensorflow --out more
        cp more/drawn-slide-2.h5 other.h5
        pathembed train demo-output other.h5 --labels labels.csv --folds 2 --out c.safetensors
        pathembed classify demo-output --classifier c.safetensors --out heatmaps
        pathembed search demo-output --like drawn-slide:#0 --sheet sheet.png
    """
    output = buildah("run", "--env=NO_GCE_CHECK=true", "--env=HF_HUB_OFFLINE=1", container, "--", "sh", "-c", script)
    assert "0 failed; files are in heatmaps" in output and "rank  similarity" in output


def test_it_keeps_no_build_tool(container):
    script = "for tool in strip g++ cmake make; do command -v $tool; done; true"
    assert buildah("run", container, "--", "sh", "-c", script) == ""


@pytest.mark.skipif("czi" not in os.environ.get("EXTRAS", ""), reason="The image was built without EXTRAS=czi.")
def test_the_compiled_czi_reader_works_without_its_build_tools(container):
    script = """
        import numpy
        from pylibCZIrw import czi
        with czi.create_czi("a.czi", compression_options="zstd1:") as file:
            file.write(numpy.full((8, 8, 3), 7, numpy.uint8))
        with czi.open_czi("a.czi") as file:
            print(file.read().max())
    """
    assert buildah("run", container, "--", "python", "-c", textwrap.dedent(script)) == "7\n"


def test_it_keeps_none_of_this_machines_pip_settings(image, container):
    assert buildah("run", container, "--", "pip", "config", "list") == ""
    assert buildah("run", container, "--", "sh", "-c", "ls -A /etc/xdg/pip 2>/dev/null || true") == ""
    for name in ("PIP_INDEX_URL", "PIP_EXTRA_INDEX_URL"):
        assert not os.environ.get(name) or os.environ[name] not in json.dumps(image)
