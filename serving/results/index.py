"""Writes an instance's values into the index."""

import contextlib
import sqlite3
import time
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import orjson

from pathembed.dicom_io.web.json_writer import Document
from pathembed.serving.results.keys import STANDARD, Key, Level
from pathembed.serving.results.values import InvalidValueError


def packed(header: Document) -> bytes:
    return zlib.compress(orjson.dumps(header))


def unpacked(header: bytes) -> Document:
    return dict(orjson.loads(zlib.decompress(header)))


def key_of(tag: sqlite3.Row) -> Key:
    return Key(tag["path"], tag["vr"], Level[tag["level"]], tag["creator"])


@dataclass(frozen=True)
class Entry:
    """A study's values are kept for each of its series: slides of one study can disagree, and go one by one."""

    series: int
    instance: int
    header: Document

    def index_standard(self, sql: sqlite3.Connection) -> None:
        for key in STANDARD.values():
            with contextlib.suppress(InvalidValueError):
                self._add(sql, key, strict=False)

    def index_extended(self, sql: sqlite3.Connection, keys: Iterable[Key]) -> None:
        for key in keys:
            try:
                self._add(sql, key, strict=True)
            except InvalidValueError as error:
                values = [key.path, self.instance, time.time(), str(error)]
                sql.execute("INSERT OR IGNORE INTO tag_errors VALUES (?, ?, ?, ?)", values)
                sql.execute("UPDATE tags SET query_status = 'Disabled' WHERE path = ? AND NOT is_overruled", [key.path])

    def _add(self, sql: sqlite3.Connection, key: Key, strict: bool) -> None:
        owner = self.instance if key.level == Level.Instance else self.series
        if rows := [(path, value, owner) for path, value in key.entries(self.header, strict)]:
            sql.executemany("INSERT OR IGNORE INTO tag_values VALUES (?, ?, ?)", rows)
