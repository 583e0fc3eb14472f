"""Starts TensorFlow without the lines that it prints whatever its log level. Its warnings still appear."""

import contextlib
import functools
import gc
import os
import subprocess
import sys
from collections.abc import Iterator

from pathembed.model import threads
from pathembed.model.networks.nvrtc import preload_nvrtc

_NOISE = rb"WARNING: All log messages before absl::InitializeLog|I\d{4} [\d:.]+ +\d+ \S+:\d+\]"
# The error that it reports on any machine that has no NVIDIA driver, with its trace.
_NO_DRIVER = rb"|E\d{4} .*failed call to cuInit|=== Source Location Trace|external/\S+:\d+$|$"
_FILTER = """
import os, re, sys
for line in sys.stdin.buffer:
    re.match(sys.argv[1].encode(), line) or os.write(2, line)
"""


def start_tensorflow(may_have_gpu: bool) -> None:
    if may_have_gpu:
        preload_nvrtc()
    noise = _NOISE + (b"" if may_have_gpu else _NO_DRIVER)
    with contextlib.nullcontext() if "tensorflow" in sys.modules else _stderr_without(noise):
        with quick_import():
            import tensorflow as tf

        tf.config.list_physical_devices("GPU")
    if limit := threads.limit():
        with contextlib.suppress(RuntimeError):  # it has started already, and keeps the counts it had
            tf.config.threading.set_intra_op_parallelism_threads(limit)
            tf.config.threading.set_inter_op_parallelism_threads(limit)


@contextlib.contextmanager
def quick_import() -> Iterator[None]:
    """Half of TensorFlow's import goes to garbage collection and to Keras, which it can still load on first use."""
    with contextlib.ExitStack() as undo:
        if gc.isenabled():
            gc.disable()
            undo.callback(gc.enable)
        if "keras" not in sys.modules:
            sys.modules["keras"] = None  # type: ignore[assignment]
            undo.callback(sys.modules.pop, "keras")
        yield


@functools.cache
def start_float16() -> None:
    """The first float16 tensor on most CPUs brings an error, which only says that another library takes it."""
    import tensorflow as tf

    with (
        _stderr_without(rb"WARNING: All log messages before|E\d{4} .*oneDNN supports DT_HALF only"),
        tf.device("/CPU:0"),
    ):
        tf.identity(tf.constant(0, tf.float16))


@contextlib.contextmanager
def _stderr_without(pattern: bytes) -> Iterator[None]:
    """Native code writes to the descriptor. The filter is a process, so that a message before an abort gets out."""
    command = [sys.executable, "-I", "-S", "-c", _FILTER, pattern.decode()]
    with contextlib.ExitStack() as undo:
        with contextlib.suppress(OSError):  # there is no standard error, or no interpreter to start
            undo.callback(os.close, original := os.dup(2))
            process = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
            assert process.stdin
            undo.callback(_wait_briefly, process)
            with process.stdin:
                os.dup2(process.stdin.fileno(), 2)
            undo.callback(os.dup2, original, 2)
        yield


def _wait_briefly(process: subprocess.Popen[bytes]) -> None:
    """A program that another thread started meanwhile may still be writing through it."""
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(1)
