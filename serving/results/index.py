"""Writes an instance's values into the index."""

import contextlib
import sqlite3
import time
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import orjson

from pathembed.dicom_io.web.json_writer import Document
from pathembed.serving.results.keys import STANDARD, Key, Level, parse_path
from pathembed.serving.results.values import InvalidValueError

MODALITIES_IN_STUDY, _MODALITY = parse_path("ModalitiesInStudy"), parse_path("Modality")


def packed(header: Document) -> bytes:
    return zlib.compress(orjson.dumps(header))


def unpacked(header: bytes) -> Document:
    return dict(orjson.loads(zlib.decompress(header)))


def key_of(tag: sqlite3.Row) -> Key:
    return Key(tag["path"], tag["vr"], Level[tag["level"]], tag["creator"])


def modalities_in(sql: sqlite3.Connection, study: int) -> list[str]:
    query = (
        "SELECT DISTINCT value FROM tag_values INDEXED BY values_by_owner "
        "WHERE owner IN (SELECT id FROM series WHERE study = ?) AND path = ?"
    )
    return sorted(row[0] for row in sql.execute(query, [study, _MODALITY]))


def index_modalities(sql: sqlite3.Connection, study: int) -> None:
    """After a series has come or gone: each is found by the modalities of all in its study."""
    stale = "DELETE FROM tag_values INDEXED BY values_by_owner WHERE owner IN (SELECT id FROM series WHERE study = ?)"
    sql.execute(f"{stale} AND path = ?", [study, MODALITIES_IN_STUDY])
    rows = [(MODALITIES_IN_STUDY, each, study) for each in modalities_in(sql, study)]
    sql.executemany("INSERT INTO tag_values SELECT ?, ?, id FROM series WHERE study = ?", rows)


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
