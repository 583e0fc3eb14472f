"""How long a patch holds Python's global lock, which bounds one process's rate however many cores it has.

py-spy looks from outside, at random moments, whether a thread holds the lock. It counts a holder that the kernel has
paused, so on busy cores the figures are too high. It needs Linux, and root or kernel.yama.ptrace_scope set to 0.
"""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import psutil

from benchmarks import serving_speed
from benchmarks.rig import PATHEMBED, Rig
from benchmarks.stand_ins.store import series_url
from benchmarks.stand_ins.tiff_slides import write_tiff

_SAMPLES_A_SECOND = 250
_PATCHES = 10_000
_SIDE = 448 * 128  # pixels: enough patches at 40x too
_VECTOR_BYTES = 4 * 384 + 4  # in an unfinished run's file
_ENGINE = "openvino_engine.py"  # it calls OpenVINO for each patch, where a GPU's engine makes one call a batch
_FLAGS = ("--engine", "openvino", "--precision", "float32")


def _schedule(policy: int, but: int | None = None) -> None:
    """For every thread of this process and those below it, `but` one process. Threads that they start inherit it."""
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess):
            for thread in process.threads() if process.pid != but else ():
                with contextlib.suppress(ProcessLookupError):
                    os.sched_setscheduler(thread.id, policy, os.sched_param(0))


def _cpu_seconds(process: psutil.Process) -> float:
    """With that of its reader processes."""
    return sum(sum(each.cpu_times()[:2]) for each in (process, *process.children()))


def _measure(name: str, process: psutil.Process, work: Callable[[], int]) -> None:
    """`work` gives the number of patches that the process embedded meanwhile."""
    program = shutil.which("py-spy", path=Path(sys.executable).parent) or "py-spy"
    with tempfile.NamedTemporaryFile("r") as stacks:
        options = f"--gil --idle --nonblocking --format raw --rate {_SAMPLES_A_SECOND} --pid {process.pid}".split()
        with subprocess.Popen([program, "record", *options, "-o", stacks.name], stdout=subprocess.PIPE) as spy:
            if b"Sampling" not in spy.stdout.readline():
                sys.exit("py-spy cannot read the process. Run as root, or set kernel.yama.ptrace_scope to 0.")
            try:
                _schedule(os.SCHED_BATCH, but=spy.pid)  # a woken thread then pauses no holder, as with a core to spare
                before, patches = _cpu_seconds(process), work()
                cpu_seconds = _cpu_seconds(process) - before
            finally:
                spy.send_signal(signal.SIGINT)
                _schedule(os.SCHED_OTHER)
            unread = int(re.search(rb"Errors: (\d+)", spy.stdout.read())[1])
        counts = [(_ENGINE in line, int(line.rpartition(" ")[2])) for line in stacks]
    read, in_engine = sum(count for _, count in counts), sum(count for is_engine, count in counts if is_engine)
    held = (read + unread) / _SAMPLES_A_SECOND * 1000 / patches  # a stack that changed while it was read was running
    print(
        f"gil         {name}: {held * (1 - in_engine / read):.3f} ms a patch, and {held * in_engine / read:.3f} in the "
        f"OpenVINO engine, of {cpu_seconds * 1000 / patches:.2f} ms of CPU ({read + unread:,} samples)"
    )


def _predict(rig: Rig, readers: int) -> None:
    load = serving_speed.LOADS["front-end"]
    with rig.ours("free", *_FLAGS, "--readers", str(readers)) as server:

        def ask() -> int:
            serving_speed.turn(server, rig.store, load._replace(requests=_PATCHES // load.patches))
            return _PATCHES

        serving_speed.turn(server, rig.store, load)
        _measure(f":predict, {readers} readers", max(server.process.children(), key=psutil.Process.num_threads), ask)


def _embed(rig: Rig, name: str, slide: object, readers: int) -> None:
    """While patches are encoded: without the start, the choice of patches and the final files."""
    with tempfile.TemporaryDirectory(dir=rig.folder) as out, contextlib.ExitStack() as cleanup:
        command = [*PATHEMBED, "embed", str(slide), "--all", "--model", rig.model("free"), "--out", out, *_FLAGS]
        command += ["--readers", str(readers)]
        run = cleanup.enter_context(psutil.Popen(command, env=rig.environment, stderr=subprocess.DEVNULL))
        cleanup.callback(lambda: run.poll() is None and run.terminate())

        def wait_for(patches: int) -> int:
            while run.poll() is None:
                done = sum(each.stat().st_size for each in Path(out).glob(".pathembed/*/*.vectors")) // _VECTOR_BYTES
                if done >= patches:
                    return done
                time.sleep(0.1)
            sys.exit(f"`pathembed embed` ended early on {slide}.")

        def go_on() -> int:
            first = wait_for(0)
            return wait_for(first + _PATCHES) - first

        wait_for(500)
        _measure(f"embed, {name}, {readers} readers", run, go_on)


def report(rig: Rig) -> None:
    slides = {"DICOMweb": series_url(rig.store, _SIDE, _SIDE, levels=3)}
    for name, mpp in (("20x TIFF", 0.5), ("40x TIFF", 0.25)):
        slides[name] = write_tiff(rig.folder / f"gil-{mpp}.tif", _SIDE, mpp, (1, 4, 32))
    for readers in (0, 2):
        _predict(rig, readers)
        for name, slide in slides.items():
            _embed(rig, name, slide, readers)
