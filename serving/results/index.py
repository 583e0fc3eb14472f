"""Writes an instance's values into the index."""

import contextlib
import sqlite3
import time
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import orjson

from dicom_io.json_writer import Document
from serving.results.keys import STANDARD, WORDS, Key, Level
from serving.results.values import InvalidValueError, Value


def packed(header: Document) -> bytes:
    return zlib.compress(orjson.dumps(header))


def unpacked(header: bytes) -> Document:
    return dict(orjson.loads(zlib.decompress(header)))


def key_of(tag: sqlite3.Row) -> Key:
    return Key(tag["path"], tag["vr"], Level[tag["level"]], tag["creator"])


@dataclass(frozen=True)
class Entry:
    ids: tuple[int, int, int]  # of its study, its series and itself: indexed by Level
    header: Document

    def index_standard(self, sql: sqlite3.Connection) -> None:
        for key in STANDARD.values():
            with contextlib.suppress(InvalidValueError):
                self._replace(sql, key, key.entries(self.header, strict=False))

    def index_extended(self, sql: sqlite3.Connection, keys: Iterable[Key]) -> None:
        for key in keys:
            try:
                self._replace(sql, key, key.entries(self.header, strict=True))
            except InvalidValueError as error:
                values = [key.path, self.ids[Level.Instance], time.time(), str(error)]
                sql.execute("INSERT OR IGNORE INTO tag_errors VALUES (?, ?, ?, ?)", values)
                sql.execute("UPDATE tags SET query_status = 'Disabled' WHERE path = ? AND NOT is_overruled", [key.path])

    def _replace(self, sql: sqlite3.Connection, key: Key, entries: set[tuple[str, Value]]) -> None:
        """A study or series takes the values of its latest instance that has any."""
        if not entries:
            return
        source, place = self.ids[Level.Instance], [self.ids[key.level], key.path, key.path + WORDS]
        held = "FROM tag_values WHERE owner = ? AND path IN (?, ?)"
        if not sql.execute(f"SELECT 1 {held} AND source > ?", [*place, source]).fetchone():
            sql.execute(f"DELETE {held}", place)
            rows = [(path, value, self.ids[key.level], key.level, source) for path, value in entries]
            sql.executemany("INSERT OR IGNORE INTO tag_values VALUES (?, ?, ?, ?, ?)", rows)
