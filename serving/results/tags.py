"""Extended query tags: adding and deleting them, and the operations that index what is already kept."""

import logging
import sqlite3
import time
import uuid
from collections.abc import Sequence

from werkzeug.exceptions import BadRequest, Conflict, NotFound

from pathembed.serving.results.index import Entry, key_of, unpacked
from pathembed.serving.results.keys import STANDARD, WORDS, Key, name_of
from pathembed.serving.storage.database import Database

log = logging.getLogger(__name__)

MAX_TAGS = 128
_INDEXED_AT_ONCE = 200
_DELETED_AT_ONCE = 10_000
_OPERATION_SECONDS = 30 * 86_400  # for which one that has ended can be asked for
_WITH_ERRORS = "SELECT *, (SELECT count(*) FROM tag_errors WHERE tag_errors.path = tags.path) AS errors FROM tags"


class Tags:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, keys: Sequence[Key]) -> str:
        """All or none. Gives the operation's id."""
        operation, now = uuid.uuid4().hex, time.time()
        with self._database.transaction() as sql:
            known = {row["path"]: row["status"] for row in sql.execute("SELECT * FROM tags")}
            for key in keys:
                if key.path in STANDARD or key.path in known:
                    state = "is still being deleted" if known.get(key.path) == "Deleting" else "can be queried already"
                    raise Conflict(f"{name_of(key.path)} {state}.")
            if len(known) + len(keys) > MAX_TAGS:
                raise BadRequest(
                    f"That would make {len(known) + len(keys)} tags; the limit is {MAX_TAGS}. Delete some."
                )
            total, last = sql.execute("SELECT count(*), coalesce(max(id), 0) FROM instances").fetchone()
            sql.execute("DELETE FROM operations WHERE status = 'Completed' AND updated < ?", [now - _OPERATION_SECONDS])
            sql.execute(
                "INSERT INTO operations (id, paths, created, updated, total, last_instance) VALUES (?, ?, ?, ?, ?, ?)",
                [operation, " ".join(each.path for each in keys), now, now, total, last],
            )
            sql.executemany(
                "INSERT INTO tags (path, vr, creator, level, operation) VALUES (?, ?, ?, ?, ?)",
                [(each.path, each.vr, each.creator, each.level.name, operation) for each in keys],
            )
        return operation

    def all(self) -> list[sqlite3.Row]:
        with self._database.transaction() as sql:
            return sql.execute(f"{_WITH_ERRORS} ORDER BY rowid").fetchall()

    def get(self, path: str) -> sqlite3.Row:
        with self._database.transaction() as sql:
            tag: sqlite3.Row | None = sql.execute(f"{_WITH_ERRORS} WHERE path = ?", [path]).fetchone()
        if not tag:
            reason = "a standard key, not an extended query tag" if path in STANDARD else "not an extended query tag"
            raise NotFound(f"{name_of(path)} is {reason}.")
        return tag

    def set_query_status(self, path: str, status: str) -> sqlite3.Row:
        """Enabling a tag that has errors accepts them, and later ones too."""
        is_overruled = status == "Enabled" and self.get(path)["errors"] > 0
        with self._database.transaction() as sql:
            sql.execute(
                "UPDATE tags SET query_status = ?, is_overruled = ? WHERE path = ?", [status, is_overruled, path]
            )
        return self.get(path)

    def delete(self, path: str) -> None:
        self.get(path)
        with self._database.transaction() as sql:
            sql.execute("UPDATE tags SET status = 'Deleting' WHERE path = ?", [path])
        while self.delete_some():
            pass

    def errors(self, path: str, limit: int, offset: int) -> list[sqlite3.Row]:
        self.get(path)
        with self._database.transaction() as sql:
            return sql.execute(
                "SELECT studies.uid AS study, series.uid AS series, instances.uid AS instance, created, message "
                "FROM tag_errors JOIN instances ON instances.id = instance JOIN series ON series.id = instances.series "
                "JOIN studies ON studies.id = instances.study WHERE path = ? ORDER BY instances.id LIMIT ? OFFSET ?",
                [path, limit, offset],
            ).fetchall()

    def operation(self, name: str) -> sqlite3.Row:
        with self._database.transaction() as sql:
            query = "SELECT * FROM operations WHERE id = ?"
            found: sqlite3.Row | None = sql.execute(query, [name.lower().replace("-", "")]).fetchone()
        if not found:
            raise NotFound("There is no operation with this id.")
        return found

    def delete_some(self) -> bool:
        """A short step of any deletion that is under way. Whether there was one."""
        with self._database.transaction() as sql:
            if not (tag := sql.execute("SELECT path FROM tags WHERE status = 'Deleting'").fetchone()):
                return False
            some = "SELECT path, value, owner FROM tag_values WHERE path IN (?, ?) LIMIT ?"
            values = [tag["path"], tag["path"] + WORDS, _DELETED_AT_ONCE]
            if not sql.execute(f"DELETE FROM tag_values WHERE (path, value, owner) IN ({some})", values).rowcount:
                for table in ("tag_errors", "tags"):
                    sql.execute(f"DELETE FROM {table} WHERE path = ?", [tag["path"]])
        return True

    def index_some(self) -> bool:
        """A short step of the oldest operation, saved with its progress. Whether there was one."""
        with self._database.transaction() as sql:
            unfinished = "SELECT * FROM operations WHERE status IN ('NotStarted', 'Running') ORDER BY created"
            if not (operation := sql.execute(unfinished).fetchone()):
                return False
            try:
                _advance(sql, operation)
            except sqlite3.OperationalError:  # a full disk, which may pass
                raise
            except Exception:
                log.exception("An operation failed. Delete its tags, and add them again")
                sql.execute("UPDATE operations SET status = 'Failed' WHERE id = ?", [operation["id"]])
                sql.execute("UPDATE tags SET query_status = 'Disabled' WHERE operation = ?", [operation["id"]])
            sql.execute("UPDATE operations SET updated = ? WHERE id = ?", [time.time(), operation["id"]])
        return True


def _advance(sql: sqlite3.Connection, operation: sqlite3.Row) -> None:
    """Instances after `last_instance` were indexed as they were added."""
    adding, name = "operation = ? AND status = 'Adding'", operation["id"]
    keys = [key_of(each) for each in sql.execute(f"SELECT * FROM tags WHERE {adding}", [name])]
    rows = sql.execute(
        "SELECT * FROM instances WHERE id > ? AND id <= ? ORDER BY id LIMIT ?",
        [operation["reached"], operation["last_instance"], _INDEXED_AT_ONCE if keys else 0],
    ).fetchall()
    for row in rows:
        Entry(row["series"], row["id"], unpacked(row["header"])).index_extended(sql, keys)
    if rows:
        progress = [rows[-1]["id"], len(rows), name]
        sql.execute("UPDATE operations SET status = 'Running', reached = ?, done = done + ? WHERE id = ?", progress)
    else:
        sql.execute("UPDATE operations SET status = 'Completed' WHERE id = ?", [name])
        sql.execute(f"UPDATE tags SET status = 'Ready', operation = NULL WHERE {adding}", [name])
