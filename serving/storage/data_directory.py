"""The folder that holds jobs and results. One process has it at a time; without it, `:predict` still works."""

import fcntl
import logging
import sqlite3
import threading
from collections.abc import Callable
from pathlib import Path

from werkzeug.exceptions import ServiceUnavailable

from pathembed.serving.storage.database import Database, NewerSchemaError

log = logging.getLogger(__name__)

Opened = Callable[[Database], None]


def unavailable(reason: str) -> ServiceUnavailable:
    return ServiceUnavailable(reason, retry_after=60)


class DataDirectory:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.problem = "Another pathembed process holds the data directory. Give each its own --data-dir."

    def open(self, *users: Opened) -> None:
        """Calls each user once the folder is ours: now, or when the process that has it ends."""
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = (self.folder / "lock").open("ab")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            log.warning("Jobs and results must wait: %s", self.problem)
            threading.Thread(target=self._take_over, args=users, name="await-data", daemon=True).start()
        except OSError as error:
            self._give_up(f"The data directory cannot be used ({error.strerror}). Set --data-dir.")
        else:
            self._take_over(*users)

    def _take_over(self, *users: Opened) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX)
            database = Database(self.folder / "pathembed.db")
            for user in users:
                user(database)
        except (OSError, sqlite3.Error, NewerSchemaError) as error:
            self._give_up(f"The data directory or --storage-port cannot be used: {error}")

    def _give_up(self, problem: str) -> None:
        self.problem = problem
        log.error("Jobs will be refused. %s", problem)
