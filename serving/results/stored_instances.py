"""The instances that are kept: their files and rows, and for how long.

A series may be one slide's vectors, so it is added and removed whole: a part of it would pass for all.
"""

import hashlib
import logging
import shutil
import sqlite3
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pydicom

from pathembed.dicom_io.web.json_writer import Document, to_document
from pathembed.serving.results.index import Entry, index_modalities, key_of, packed
from pathembed.serving.results.keys import UID_PATHS, Level
from pathembed.serving.storage.database import Database, flush_to_disk

log = logging.getLogger(__name__)

_REMOVED_AT_ONCE = 100


@dataclass(frozen=True)
class Held:
    uids: tuple[str, str, str]  # indexed by Level
    file: Path


class StoredInstances:
    def __init__(self, database: Database, folder: Path) -> None:
        folder.mkdir(mode=0o700, exist_ok=True)
        self._database, self._folder = database, folder

    def keep(self, files: Sequence[Path], job: int) -> None:
        """The instances of one series. Keeping them again changes nothing."""
        headers = [_header_of(each) for each in files]
        for file, header in zip(files, headers, strict=True):
            self._place(file, _uid(header, Level.Instance))
        with self._database.transaction() as sql:
            add_series(sql, headers, sum(each.stat().st_size for each in files), job)

    def find(self, study: str, series: str | None = None, instance: str | None = None) -> list[Held]:
        with self._database.transaction() as sql:
            rows = sql.execute(
                "SELECT studies.uid, series.uid, instances.uid FROM studies JOIN series ON series.study = studies.id "
                "JOIN instances ON instances.series = series.id WHERE studies.uid = ? "
                "AND series.uid = coalesce(?, series.uid) AND instances.uid = coalesce(?, instances.uid) "
                "ORDER BY instances.id",
                [study, series, instance],
            ).fetchall()
        return [Held((row[0], row[1], row[2]), self._path(row[2])) for row in rows]

    def studies_of(self, job: int) -> list[str]:
        with self._database.transaction() as sql:
            query = "SELECT DISTINCT studies.uid FROM series JOIN studies ON studies.id = study WHERE job = ?"
            return [row[0] for row in sql.execute(query, [job])]

    def total_bytes(self) -> int:
        with self._database.transaction() as sql:
            return int(sql.execute("SELECT total(bytes) FROM series").fetchone()[0])

    def remove_some(self, max_seconds: float, max_bytes: int) -> bool:
        """The oldest series that are over either limit. Whether there were any.

        Those of unfinished jobs stay and do not count, or a waiting pipeline would push out each new result.
        """
        removable, doomed = "FROM series WHERE job NOT IN (SELECT number FROM jobs WHERE ended IS NULL)", []
        with self._database.transaction() as sql:
            excess = sql.execute(f"SELECT total(bytes) {removable}").fetchone()[0] - max_bytes
            for series in sql.execute(f"SELECT * {removable} ORDER BY id LIMIT ?", [_REMOVED_AT_ONCE]).fetchall():
                if (is_old := series["stored"] <= time.time() - max_seconds) or excess > 0:
                    excess -= series["bytes"]
                    doomed.append(series)
                    log.info(
                        "A result of job %d is removed (--results-%s)", series["job"], "days" if is_old else "bytes"
                    )
            for series in doomed:
                self._remove(sql, series)
        return bool(doomed)

    def _remove(self, sql: sqlite3.Connection, series: sqlite3.Row) -> None:
        """Files go first: after a crash the rows bring the removal round again, where a file alone would stay."""
        for instance in sql.execute("SELECT id, uid FROM instances WHERE series = ?", [series["id"]]).fetchall():
            self._path(instance["uid"]).unlink(missing_ok=True)
            for table, column in (("tag_errors", "instance"), ("tag_values", "owner"), ("instances", "id")):
                sql.execute(f"DELETE FROM {table} WHERE {column} = ?", [instance["id"]])
        sql.execute("DELETE FROM series WHERE id = ?", [series["id"]])
        sql.execute(
            "DELETE FROM studies WHERE id = :study AND id NOT IN (SELECT study FROM series WHERE study = :study)",
            dict(series),
        )
        index_modalities(sql, series["study"])

    def _place(self, file: Path, uid: str) -> None:
        (path := self._path(uid)).parent.mkdir(mode=0o700, exist_ok=True)
        (partial := path.with_suffix(".partial")).unlink(missing_ok=True)
        try:
            partial.hardlink_to(file)
        except OSError:  # another file system, or one without links
            shutil.copyfile(file, partial)
        flush_to_disk(partial)
        partial.replace(path)
        partial.unlink(missing_ok=True)  # renaming a link onto its own file leaves both names
        flush_to_disk(path.parent, self._folder)

    def _path(self, uid: str) -> Path:
        name = hashlib.sha256(uid.encode()).hexdigest()
        return self._folder / name[:2] / f"{name[2:32]}.dcm"


def add_series(sql: sqlite3.Connection, headers: Sequence[Document], size: int, job: int) -> None:
    """A series has the id of its first instance, so the two can share the column `owner`."""
    study_uid, series_uid = _uid(headers[0], Level.Study), _uid(headers[0], Level.Series)
    if sql.execute("SELECT 1 FROM series WHERE uid = ?", [series_uid]).fetchone():
        return
    (first,) = sql.execute("SELECT 1 + total(seq) FROM sqlite_sequence WHERE name = 'instances'").fetchone()
    sql.execute("INSERT OR IGNORE INTO studies VALUES (?, ?)", [first := int(first), study_uid])
    (study,) = sql.execute("SELECT id FROM studies WHERE uid = ?", [study_uid]).fetchone()
    sql.execute("INSERT INTO series VALUES (?, ?, ?, ?, ?, ?)", [first, study, series_uid, job, time.time(), size])
    keys = [key_of(each) for each in sql.execute("SELECT * FROM tags WHERE status != 'Deleting'")]
    for number, header in enumerate(headers, first):
        row = [number, study, first, _uid(header, Level.Instance), packed(header)]
        sql.execute("INSERT INTO instances VALUES (?, ?, ?, ?, ?)", row)
        (entry := Entry(first, number, header)).index_standard(sql)
        entry.index_extended(sql, keys)
    index_modalities(sql, study)


def _header_of(file: Path) -> Document:
    dataset = pydicom.dcmread(file)
    for bulky in ("AnnotationGroupSequence", "PerFrameFunctionalGroupsSequence", "PixelData", "ContentSequence"):
        dataset.pop(bulky, None)
    dataset.AvailableTransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    return to_document(dataset)


def _uid(header: Document, level: Level) -> str:
    return str(header[UID_PATHS[level]]["Value"][0])
