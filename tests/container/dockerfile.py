"""The Dockerfile's instructions, for running what it would run without a container engine."""

import json
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]


def instructions(name):
    lines = (ROOT / "container/Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [line.removeprefix(name).strip() for line in lines if line.startswith(f"{name} ")]


def exec_form(name):
    """Fails on the shell form, under which a signal would stop at the shell."""
    (text,) = instructions(name)
    return json.loads(text.rpartition("CMD")[2])


def environment():
    return dict(word.split("=", 1) for line in instructions("ENV") for word in shlex.split(line))


def copied():
    return {source for line in instructions("COPY") for source in line.split()[:-1]}
