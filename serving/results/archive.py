"""The archive as a whole: open once the data directory is ours, and kept in order from then on."""

import threading
import time
from dataclasses import dataclass

from pathembed.serving.process.background_threads import repeat
from pathembed.serving.results.stored_instances import StoredInstances
from pathembed.serving.results.tags import Tags
from pathembed.serving.storage.data_directory import DataDirectory, unavailable
from pathembed.serving.storage.database import Database
from pathembed.serving.web.service import Service

_IDLE_SECONDS = 5
_PAUSE_SECONDS = 0.002  # between steps, in which searches and jobs get the database


@dataclass(frozen=True)
class OpenArchive:
    database: Database
    stored: StoredInstances
    tags: Tags


class ResultsArchive:
    def __init__(self, service: Service, directory: DataDirectory) -> None:
        self._settings, self._directory = service.settings, directory
        self._opened: OpenArchive | None = None
        self.has_work = threading.Event()
        service.metrics.gauge(
            "results_bytes",
            "Size of the results kept.",
            lambda: self._opened.stored.total_bytes() if self._opened else 0,
        )

    def open(self, database: Database) -> None:
        self._opened = OpenArchive(
            database, StoredInstances(database, self._directory.folder / "results"), Tags(database)
        )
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
        return archive.stored.remove_some(seconds, self._settings.results_bytes)
