"""Runs the `pathembed` command in a process forked from one that has done its imports, which are most of a start.

Tests of the start itself, and of signals, run the installed script.
"""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.support.preloaded"])
_READ_AT_START = ("PYTHON", "LC_", "LANG", "K_SERVICE")


def suits(environment):
    return not any(name.startswith(_READ_AT_START) for name in environment)


class ForkedCommand:
    """With the methods of Popen that the tests use. `stdout` and `stderr` are paths."""

    def __init__(self, arguments, environment, stdout, stderr, cwd=None):
        self.args = list(map(str, arguments))
        self._process = _CONTEXT.Process(target=_run, args=(self.args, environment, stdout, stderr, cwd or os.curdir))
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.wait()


def _run(arguments, environment, stdout, stderr, cwd):
    from pathembed.serving.cli import main

    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    for number, path in ((1, stdout), (2, stderr)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    sys.argv[:], tempfile.tempdir = ["pathembed", *arguments], None
    main()
