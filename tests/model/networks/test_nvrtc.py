"""NVRTC is loaded from its wheel before TensorFlow starts. The libraries are real, but tiny."""

import os
import shutil
import subprocess
import sys

import pytest

from pathembed.model.engines import gpu_trial
from tests.support.processes import need

START = "from pathembed.model.networks.quiet_tensorflow import start_tensorflow; start_tensorflow(may_have_gpu={})"
SERVER = [sys.executable, "-c", START.format(True)]
SERVER_WITHOUT_DRIVER = [sys.executable, "-c", START.format(False)]
TRIAL = [sys.executable, "-P", gpu_trial.__file__, "GPU", "0"]

# It stands in for TensorFlow: it loads cuDNN while it is imported, and reports the outcome.
TENSORFLOW = """
import ctypes, os, pathlib
try:
    cudnn = ctypes.CDLL(pathlib.Path(__file__).parent / "nvidia/cudnn/lib/libcudnn.so.9")
    print("NVRTC", cudnn.version_of_nvrtc(), flush=True)
except OSError:
    print("no NVRTC", flush=True)
os._exit(0)
"""


def compile_library(path, source, *flags):
    path.parent.mkdir(parents=True)
    command = ["gcc", "-shared", "-fPIC", f"-Wl,-soname,{path.name}", "-o", path, "-xc", "-", "-xnone", *flags]
    subprocess.run(command, input=source, text=True, check=True, timeout=120)
    return path


@pytest.fixture
def wheels(tmp_path):
    """Lay out the two wheels as pip does. As in the real cuDNN, the search path names the wrong folder."""
    need(sys.platform == "linux" and shutil.which("gcc"), "gcc")
    nvrtc = compile_library(tmp_path / "nvidia/cuda_nvrtc/lib/libnvrtc.so.12", "int wheels_version() { return 129; }")
    source = "int wheels_version(); int version_of_nvrtc() { return wheels_version(); }"
    compile_library(tmp_path / "nvidia/cudnn/lib/libcudnn.so.9", source, nvrtc, "-Wl,-rpath,$ORIGIN/../../nvrtc/lib")
    (tmp_path / "nvidia/__init__.py").touch()
    (tmp_path / "tensorflow.py").write_text(TENSORFLOW)
    return tmp_path


def run(command, wheels):
    variables = os.environ | {"PYTHONPATH": str(wheels)}
    return subprocess.run(command, env=variables, capture_output=True, text=True, check=True, timeout=120)


@pytest.mark.parametrize("command", [SERVER, TRIAL])
def test_cudnn_finds_the_nvrtc_that_pip_installed(wheels, command):
    assert run(command, wheels).stdout == "NVRTC 129\n"


def test_it_is_not_loaded_on_a_machine_without_a_driver(wheels):
    assert run(SERVER_WITHOUT_DRIVER, wheels).stdout == "no NVRTC\n"


@pytest.mark.parametrize("absent", ["nvidia", "nvidia/cuda_nvrtc", "nvidia/cuda_nvrtc/lib"])
def test_without_the_wheel_tensorflow_starts_and_nothing_is_said(wheels, absent):
    shutil.rmtree(wheels / absent)
    result = run(SERVER, wheels)
    assert (result.stdout, result.stderr) == ("no NVRTC\n", "")


def test_a_damaged_library_gives_a_warning_and_tensorflow_still_starts(wheels):
    (wheels / "nvidia/cuda_nvrtc/lib/libnvrtc.so.12").write_text("cut short")
    result = run(SERVER, wheels)
    assert result.stdout == "no NVRTC\n"
    assert "Reinstall nvidia-cuda-nvrtc-cu12" in result.stderr
