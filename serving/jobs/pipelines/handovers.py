"""The record of each job's requests to the Applications that come after it."""

import hashlib
import hmac
import time
from dataclasses import dataclass

from pathembed.serving.jobs.errors import LoopError
from pathembed.serving.jobs.queue import Job
from pathembed.serving.storage.database import Database

_MOST_OPEN_ALIKE = 5
_MOST_ALIKE_IN_A_DAY = 20


def key_for(job: Job, purpose: str) -> str:
    """A name that cannot be guessed, and is the same after a restart."""
    return f"{job.number}-{hmac.new(job.uid.encode(), purpose.encode(), hashlib.sha256).hexdigest()[:32]}"


@dataclass(frozen=True)
class Handover:
    output: int  # its place among the job's outputs
    began: float
    status_url: str | None  # once the Application has accepted it
    code: int | None  # once it has ended
    message: str


class Handovers:
    def __init__(self, database: Database) -> None:
        self._database = database

    def begin(self, job: Job, output: int, subject: str) -> bool:
        """Before the request is sent, since the call-back may come before its reply. `subject` is what goes where.

        Gives whether it was begun before. A loop is known by repetition: other Applications pass on nothing of ours.
        """
        with self._database.transaction() as sql:
            sql.execute("DELETE FROM handovers WHERE job NOT IN (SELECT number FROM jobs)")
            alike, still_open = sql.execute(
                "SELECT total(began > ?), total(code IS NULL) FROM handovers WHERE subject = ? AND job != ?",
                [time.time() - 86_400, subject, job.number],
            ).fetchone()
            is_new = not sql.execute(
                "SELECT 1 FROM handovers WHERE job = ? AND output = ?", [job.number, output]
            ).fetchone()
            if is_new and (still_open >= _MOST_OPEN_ALIKE or alike >= _MOST_ALIKE_IN_A_DAY):
                raise LoopError(
                    f"The Applications seem to form a loop: these slides went to this one with the same parameters "
                    f"{alike:.0f} times in a day, and {still_open:.0f} of those requests have not ended."
                )
            values = [job.number, output, subject, time.time()]
            sql.execute("INSERT OR IGNORE INTO handovers (job, output, subject, began) VALUES (?, ?, ?, ?)", values)
        return not is_new

    def one(self, job: Job, output: int) -> Handover:
        return next(each for each in self.of(job) if each.output == output)

    def accept(self, job: Job, output: int, status_url: str) -> None:
        with self._database.transaction() as sql:
            values = [status_url, time.time(), job.number, output]
            sql.execute("UPDATE handovers SET status_url = ?, began = ? WHERE job = ? AND output = ?", values)

    def settle(self, job: Job, output: int, code: int, message: str) -> None:
        """The first word counts."""
        with self._database.transaction() as sql:
            values = [code, message, job.number, output]
            sql.execute(
                "UPDATE handovers SET code = ?, message = ? WHERE job = ? AND output = ? AND code IS NULL", values
            )

    def close_all(self, job: Job) -> None:
        """Leaves only what shows a loop."""
        with self._database.transaction() as sql:
            changes = "code = coalesce(code, 0), message = '', status_url = NULL"
            sql.execute(f"UPDATE handovers SET {changes} WHERE job = ?", [job.number])

    def of(self, job: Job) -> list[Handover]:
        with self._database.transaction() as sql:
            query = "SELECT output, began, status_url, code, message FROM handovers WHERE job = ? ORDER BY output"
            return [Handover(*row) for row in sql.execute(query, [job.number])]
