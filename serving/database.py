"""The service's one SQLite file, and the steps by which its schema grew."""

import contextlib
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path

# The schema's version is the number of steps applied. Add steps; never change one that has been released.
_STEPS = (
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        transaction_id TEXT NOT NULL UNIQUE,
        uid TEXT NOT NULL,                        -- names its folder, and seeds the UIDs of its results
        priority INTEGER NOT NULL,
        state TEXT NOT NULL DEFAULT 'Queued',
        request TEXT,                             -- without credentials; null once it has ended
        ledger TEXT NOT NULL DEFAULT '{}',        -- what is done
        message TEXT NOT NULL DEFAULT '',
        code INTEGER,                             -- an HTTP status, once it has ended
        ended REAL,
        must_call_back INTEGER NOT NULL,
        due REAL NOT NULL DEFAULT 0,              -- not to be tried before
        failing_since REAL,
        starts INTEGER NOT NULL DEFAULT 0         -- since it was last put down in good order
    );
    CREATE INDEX jobs_by_end ON jobs (ended);
    """,
)


class NewerSchemaError(Exception):
    pass


class Database:
    def __init__(self, path: Path) -> None:
        path.touch(mode=0o600)
        self._connection, self._lock = sqlite3.connect(path, check_same_thread=False), threading.Lock()
        self._connection.row_factory = sqlite3.Row
        self._connection.executescript("PRAGMA synchronous = EXTRA; PRAGMA secure_delete = ON;")
        (version,) = self._connection.execute("PRAGMA user_version").fetchone()
        if version > len(_STEPS):
            self.close()
            raise NewerSchemaError(f"{path} was written by a newer pathembed (schema {version}). Upgrade this one.")
        for number, step in enumerate(_STEPS[version:], version + 1):
            self._connection.executescript(f"BEGIN; {step} PRAGMA user_version = {number}; COMMIT;")

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """On disk when the block ends, or not at all."""
        with self._lock, self._connection:
            yield self._connection

    def close(self) -> None:
        self._connection.close()
