"""The service's one SQLite file, and the steps by which its schema grew."""

import contextlib
import os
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
    """
    ALTER TABLE jobs ADD COLUMN awaits INTEGER NOT NULL DEFAULT 0;  -- it waits for other Applications
    CREATE TABLE handovers (
        job INTEGER NOT NULL,
        output INTEGER NOT NULL,
        subject TEXT NOT NULL,                    -- a digest of what went where
        began REAL NOT NULL,
        status_url TEXT,
        code INTEGER,
        message TEXT NOT NULL DEFAULT '',
        PRIMARY KEY (job, output)
    );

    CREATE TABLE studies (id INTEGER PRIMARY KEY, uid TEXT NOT NULL UNIQUE);
    CREATE TABLE series (
        id INTEGER PRIMARY KEY,
        study INTEGER NOT NULL,
        uid TEXT NOT NULL UNIQUE,
        job INTEGER NOT NULL,
        stored REAL NOT NULL,
        bytes INTEGER NOT NULL
    );
    CREATE INDEX series_by_study ON series (study);
    CREATE INDEX series_by_job ON series (job);
    CREATE TABLE instances (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        study INTEGER NOT NULL,
        series INTEGER NOT NULL,
        uid TEXT NOT NULL UNIQUE,                 -- its file is named by this
        header BLOB NOT NULL                      -- DICOM JSON without the vectors, through zlib
    );
    CREATE INDEX instances_by_study ON instances (study);
    CREATE INDEX instances_by_series ON instances (series);

    CREATE TABLE tag_values (                     -- of the standard keys and the extended query tags
        path TEXT NOT NULL,
        value NOT NULL,                           -- as serving/results/values.py makes it
        owner INTEGER NOT NULL,                   -- an instance; for the two levels above, a series
        PRIMARY KEY (path, value, owner)
    ) WITHOUT ROWID;
    CREATE INDEX values_by_owner ON tag_values (owner, path);
    CREATE TABLE tags (
        path TEXT PRIMARY KEY,
        vr TEXT NOT NULL,
        creator TEXT,
        level TEXT NOT NULL,
        status TEXT NOT NULL DEFAULT 'Adding',
        query_status TEXT NOT NULL DEFAULT 'Enabled',
        is_overruled INTEGER NOT NULL DEFAULT 0,  -- it was enabled in spite of errors
        operation TEXT
    );
    CREATE TABLE tag_errors (
        path TEXT NOT NULL,
        instance INTEGER NOT NULL,
        created REAL NOT NULL,
        message TEXT NOT NULL,
        PRIMARY KEY (path, instance)
    );
    CREATE INDEX errors_by_instance ON tag_errors (instance);
    CREATE TABLE operations (
        id TEXT PRIMARY KEY,
        paths TEXT NOT NULL,
        status TEXT NOT NULL DEFAULT 'NotStarted',
        created REAL NOT NULL,
        updated REAL NOT NULL,
        total INTEGER NOT NULL,
        done INTEGER NOT NULL DEFAULT 0,
        last_instance INTEGER NOT NULL,
        reached INTEGER NOT NULL DEFAULT 0
    );
    """,
)


class NewerSchemaError(Exception):
    pass


def flush_to_disk(*paths: Path) -> None:
    """For files and folders that a row is about to rely on."""
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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
