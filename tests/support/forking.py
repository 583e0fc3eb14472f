"""Runs `pathembed` or `python -m` in a process forked from one that has done its imports, which are most of a start.

Tests of the start itself, and of signals, run the installed script.
"""

import contextlib
import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
import tempfile

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.support.preloaded"])
_READ_AT_START = ("PYTHON", "LC_", "LANG", "K_SERVICE")


def suits(environment):
    return not any(name.startswith(_READ_AT_START) for name in environment)


def run(command, environment, cwd=None):
    """As subprocess.run, with the output as text."""
    with tempfile.NamedTemporaryFile("r") as stdout, tempfile.NamedTemporaryFile("r") as stderr:
        status = ForkedCommand(command, environment, stdout.name, stderr.name, cwd).wait(600)
        return subprocess.CompletedProcess(command, status, stdout.read(), stderr.read())


class ForkedCommand:
    """With the methods of Popen that the tests use. `stdout` and `stderr` are paths."""

    def __init__(self, command, environment, stdout, stderr, cwd=None):
        self.args = list(map(str, command))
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


def _run(command, environment, stdout, stderr, cwd):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    for number, path in ((1, stdout), (2, stderr)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    tempfile.tempdir = None
    if command[:2] == [sys.executable, "-m"]:
        sys.argv[:] = command[2:]
        runpy.run_module(command[2], run_name="__main__", alter_sys=True)
    else:
        from pathembed.serving.cli import main

        sys.argv[:] = ["pathembed", *command[1:]]
        main()
