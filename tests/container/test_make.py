"""Which Python `make` takes, and which base image, with stand-ins for the tools."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.container.dockerfile import ROOT


def make_environment(folder, pythons, *variables):
    """The result, and the stand-in that made .venv. One without a version fails, as an unselected shim does."""
    (tools := folder / "bin").mkdir()
    for name in ("make", "sh"):
        (tools / name).symlink_to(shutil.which(name))
    for name, version in pythons.items():
        answer = f'if [ "$1" = -c ]; then echo {version}; else printf {name} > "$3"; fi' if version else "exit 127"
        (tools / name).write_text(f"#!/bin/sh\n{answer}\n")
        (tools / name).chmod(0o755)
    for name in ("Makefile", ".ci", ".python-version"):
        (folder / name).symlink_to(ROOT / name)
    command = ["make", ".venv/bin/python", *variables]
    result = subprocess.run(command, cwd=folder, env={"PATH": str(tools)}, capture_output=True, text=True, timeout=60)
    return result, (folder / ".venv").read_text() if (folder / ".venv").exists() else None


@pytest.mark.parametrize(
    ("pythons", "variables", "chosen"),
    [
        ({"python3": "3.14", "python3.14": "3.14"}, [], "python3"),
        ({"python3": "3.15", "python3.14": "3.14"}, [], "python3.14"),
        ({"python3": "3.9", "python3.14": None, "python": "3.14"}, [], "python"),
        ({"python3": "3.14", "mine": "3.14"}, ["PYTHON=mine"], "mine"),
        ({"python3": "3.14", "mine": "3.15"}, ["PYTHON=mine"], "mine"),
    ],
)
def test_make_takes_a_python_that_tensorflow_supports_or_the_one_named(tmp_path, pythons, variables, chosen):
    result, used = make_environment(tmp_path, pythons, *variables)
    assert (result.returncode, used) == (0, chosen)
    assert ("may not install" in result.stderr) == (pythons[chosen] == "3.15")


@pytest.mark.parametrize(
    ("pythons", "variables", "message"),
    [
        ({"python3": "3.15"}, [], "3.14 for TensorFlow, and python3 is 3.15. Install it"),
        ({}, [], "3.14 for TensorFlow. Install it"),
        ({"python3": "3.14", "old": "3.9"}, ["PYTHON=old"], "old is Python 3.9"),
        ({"python3": "3.14"}, ["PYTHON=missing"], "cannot be run"),
    ],
)
def test_without_one_make_says_what_to_install(tmp_path, pythons, variables, message):
    result, used = make_environment(tmp_path, pythons, *variables)
    assert (result.returncode, used) == (2, None)
    assert message in result.stderr


@pytest.mark.parametrize(
    ("base", "pull_status", "steps"),
    [
        ("", 0, ["pull", "build"]),
        ("", 1, ["pull", "mmdebstrap", "micromamba", "build"]),
        ("registry", 1, ["pull"]),
        ("mmdebstrap", 0, ["mmdebstrap", "micromamba", "build"]),
        ("other", 0, []),
    ],
)
def test_the_image_check_makes_a_base_only_if_asked_to_or_if_the_pull_fails(tmp_path, base, pull_status, steps):
    if sys.platform != "linux" or not (ROOT / ".git").exists():
        pytest.skip("The check needs Linux and a git checkout.")
    buildah = f"case $1 in pull) echo pull; exit {pull_status};; build) echo build; exit 1;; esac"
    for name, script in {"buildah": buildah, "mmdebstrap": "echo mmdebstrap", "micromamba": "echo micromamba"}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    variables = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "TMPDIR": str(tmp_path), "BASE": base}
    result = subprocess.run(
        ["bash", ROOT / ".ci/check-image"], env=variables, capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 1
    assert [line for line in result.stdout.splitlines() if " " not in line] == steps
    assert list(tmp_path.glob("pathembed-image.*")) == []
