"""A real Dask cluster on loopback."""

import contextlib
import sys

import psutil

from tests.support.processes import eventually, free_port, running

_DASK = [sys.executable, "-m", "dask"]
_LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
_NO_SAMPLING = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": False, "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s"}


class Cluster(contextlib.ExitStack):
    """Unless they may be forked, its workers have imported nothing of ours when their first task comes."""

    def __init__(self, workers, port=None, may_fork=False):
        super().__init__()
        self._may_fork = may_fork
        self._count, self._port, self.workers = workers, port or free_port(), []
        self.address = f"tcp://127.0.0.1:{self._port}"

    def __enter__(self):
        command = [*_DASK, "scheduler", "--port", self._port, *_LOCAL]
        self.scheduler = self.enter_context(running(command, 0, _NO_SAMPLING, may_fork=True))
        self.add_workers(self._count)
        return self

    def add_workers(self, count):
        command = [*_DASK, "worker", self.address, *_LOCAL, "--nthreads", 1, "--no-nanny", "--memory-limit", 0]
        for _ in range(count):
            self.workers.append(self.enter_context(running(command, 0, _NO_SAMPLING, self._may_fork)))
            self.callback(self.workers[-1].process.kill)
        eventually(lambda: self.scheduler.log.count("Register worker") == len(self.workers))

    def busy_workers(self):
        """Those that hold a slide's lock."""
        alive = [each for each in self.workers if each.process.poll() is None]
        return [
            each
            for each in alive
            if any(
                "lock" in file.path and ".pathembed" in file.path
                for file in psutil.Process(each.process.pid).open_files()
            )
        ]
