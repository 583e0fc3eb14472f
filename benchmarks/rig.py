"""The processes that measurements need, all on loopback."""

import contextlib
import csv
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import psutil
import requests

from pathembed.model.networks.weights import open_weights

PATHEMBED = [sys.executable, "-m", "pathembed"]
TRAINED_VIT = "hf://facebook/dinov2-small"


@dataclass(frozen=True)
class Server:
    address: tuple[str, int]
    process: psutil.Process
    seconds_to_start: float
    log: Path

    @property
    def url(self) -> str:
        return "http://{}:{}".format(*self.address)


@dataclass(frozen=True)
class Run:
    output: str
    seconds: float
    megabytes: float  # resident, at the most


class Rig(contextlib.ExitStack):
    def __init__(self, model: str) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="pathembed-bench-")))
        self.environment = os.environ | {
            "PATHEMBED_CACHE_DIR": str(self.folder / "cache"),
            "PATHEMBED_DATA_DIR": str(self.folder / "data"),
            "TF_FORCE_GPU_ALLOW_GROWTH": "true",  # both servers share a GPU
            "NO_GCE_CHECK": "true",
        }
        self.store = self.enter_context(self._start([sys.executable, "-m", "benchmarks.stand_ins.store", "{port}"])).url
        self._vit = model
        self._models: dict[str, str] = {}

    def model(self, name: str) -> str:
        """Return the folder of a SavedModel: "vit" for the model under test, or one of the stand-ins."""
        if name not in self._models:
            self._models[name] = self._saved_vit() if name == "vit" else self._written("networks", name)
        return self._models[name]

    def _saved_vit(self) -> str:
        if self._vit == "seeded":
            return self._written("networks", "seeded")
        weights = self.enter_context(open_weights(self._vit))
        return self._written("as_saved_model", self._vit) if weights.checkpoint else str(weights.path)

    def _written(self, script: str, model: str) -> str:
        folder = str(self.folder / Path(model).name)
        command = [sys.executable, "-m", f"benchmarks.stand_ins.{script}", model, folder]
        subprocess.run(command, check=True, capture_output=True)
        return folder

    def ours(self, model: str, *flags: str) -> contextlib.AbstractContextManager[Server]:
        return self.serving(self.model(model), *flags)

    def serving(self, folder: str | Path, *flags: str) -> contextlib.AbstractContextManager[Server]:
        return self._start([*PATHEMBED, "serve", "--model", str(folder), "--port", "{port}", *flags])

    def viewer(self, folder: Path) -> contextlib.AbstractContextManager[Server]:
        return self._start([*PATHEMBED, "view", str(folder), "--port", "{port}", "--no-browser"], "/view")

    def stock(self, model: str) -> contextlib.AbstractContextManager[Server]:
        """With three workers, as Google's container has."""
        gunicorn = [sys.executable, "-m", "gunicorn", "--workers=3", "--timeout=900", "--no-control-socket"]
        command = [*gunicorn, "--bind=127.0.0.1:{port}", "benchmarks.stand_ins.stock:application"]
        return self._start(command, STOCK_MODEL=self.model(model))

    def run(self, *words: object) -> Run:
        """A `pathembed` command, from the start of its process to the end."""
        command, began, peak = [*PATHEMBED, *map(str, words)], time.perf_counter(), 0
        output, log = self.folder / "output", self.folder / "log"
        with (
            output.open("wb") as stdout,
            log.open("wb") as stderr,
            psutil.Popen(command, env=self.environment, stdout=stdout, stderr=stderr) as process,
        ):
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                time.sleep(0.02)
        if process.wait():
            sys.exit(f"pathembed {words[0]} failed:\n{output.read_text()}{log.read_text()}")
        return Run(output.read_text(), time.perf_counter() - began, peak / 1e6)

    def embed(self, slide: object, *flags: str) -> tuple[Run, int]:
        """`pathembed embed` with the model that costs nothing, and the number of patches."""
        with tempfile.TemporaryDirectory(dir=self.folder) as out:
            run = self.run("embed", slide, "--out", out, "--model", self.model("free"), *flags)
            summary = Path(out, "summary.csv").read_text("utf-8-sig")
        return run, int(next(csv.DictReader(summary.splitlines()))["patches"])

    @contextlib.contextmanager
    def _start(self, command: list[str], ready: str = "/health", **variables: str) -> Iterator[Server]:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            _, port = address = probe.getsockname()
        url, log, began = f"http://127.0.0.1:{port}", self.folder / f"{port}.log", time.perf_counter()
        command = [word.replace("{port}", str(port)) for word in command]
        with (
            log.open("wb") as file,
            psutil.Popen(command, env=self.environment | variables, stdout=file, stderr=file) as process,
        ):
            try:
                while not _answers(url + ready):
                    if process.poll() is not None:
                        sys.exit(log.read_text())
                    time.sleep(0.05)
                yield Server(address, process, time.perf_counter() - began, log)
            finally:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.terminate()


def _answers(url: str) -> bool:
    try:
        return requests.get(url, timeout=300).ok
    except requests.RequestException:
        return False


def resident_megabytes(process: psutil.Process) -> float:
    return sum(each.memory_info().rss for each in (process, *process.children(recursive=True))) / 1e6


def added_megabytes(process: psutil.Process, work: Callable[[], object]) -> float:
    """How far the work raises the resident memory of a process and its children."""
    before = peak = resident_megabytes(process)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        while not running.done():
            peak = max(peak, resident_megabytes(process))
            time.sleep(0.02)
    running.result()
    return peak - before
