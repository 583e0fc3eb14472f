"""Starts TensorFlow without the lines that it prints whatever its log level. Its warnings still appear."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator

_NOISE = rb"WARNING: All log messages before absl::InitializeLog|I\d{4} [\d:.]+ +\d+ \S+:\d+\]"
# The error that it reports on any machine that has no NVIDIA driver, with its trace.
_NO_DRIVER = rb"|E\d{4} .*failed call to cuInit|=== Source Location Trace|external/\S+:\d+$|$"
_FILTER = """
import os, re, sys
for line in sys.stdin.buffer:
    re.match(sys.argv[1].encode(), line) or os.write(2, line)
"""


def start_tensorflow(may_have_gpu: bool) -> None:
    if "tensorflow" in sys.modules:
        return
    with _stderr_without(_NOISE + (b"" if may_have_gpu else _NO_DRIVER)):
        import tensorflow as tf

        tf.config.list_physical_devices("GPU")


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
