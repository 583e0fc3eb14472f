"""The archive as a whole: open once the data directory is ours, and kept in order from then on."""

import threading
import time
from dataclasses import dataclass

from serving.background import repeat
from serving.data_directory import DataDirectory, unavailable
from serving.database import Database
from serving.results.holdings import Holdings
from serving.results.tags import Tags
from serving.service import Service

_IDLE_SECONDS = 5
_PAUSE_SECONDS = 0.002  # between steps, in which searches and jobs get the database


@dataclass(frozen=True)
class OpenArchive:
    database: Database
    holdings: Holdings
    tags: Tags


class ResultsArchive:
    def __init__(self, service: Service, directory: DataDirectory) -> None:
        self._settings, self._directory = service.settings, directory
        self._opened: OpenArchive | None = None
        self.has_work = threading.Event()
        service.metrics.gauge(
            "results_bytes",
            "Size of the results kept.",
            lambda: self._opened.holdings.total_bytes() if self._opened else 0,
        )

    def open(self, database: Database) -> None:
        self._opened = OpenArchive(database, Holdings(database, self._directory.folder / "results"), Tags(database))
        repeat(self._tend, "results", self.has_work, _IDLE_SECONDS)

    @property
    def opened(self) -> OpenArchive:
        if not self._opened:
            raise unavailable(self._directory.problem)
        return self._opened

    def _tend(self) -> bool:
        time.sleep(_PAUSE_SECONDS)
        archive, seconds = self.opened, self._settings.results_days * 86_400
        if archive.tags.delete_some() or archive.tags.index_some():
            return True
        return archive.holdings.remove_some(seconds, self._settings.results_bytes)
