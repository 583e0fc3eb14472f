"""Takes instances that arrive by C-STORE onto disk: only those that were asked for, and only so many bytes."""

import contextlib
import hashlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pynetdicom import AE, _config, evt
from pynetdicom.events import Event

from dicom_io.codecs import DECODABLE_SYNTAXES
from dicom_io.errors import QuotaError
from dicom_io.files import read_instance
from dicom_io.instance import MICROSCOPY_CLASSES

_SUCCESS, _NOT_AUTHORIZED, _OUT_OF_RESOURCES = 0x0000, 0x0124, 0xA700
_RESERVE_BYTES = 200_000_000  # left free for results and the job queue

_config.STORE_RECV_CHUNKED_DATASET = True  # to a temporary file instead of memory
_config.LOG_REQUEST_IDENTIFIERS = _config.LOG_RESPONSE_IDENTIFIERS = False


class Spool:
    """For one series. What an earlier process had received whole is kept."""

    def __init__(self, folder: Path, series_uid: str, quota: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.expected: set[str] = set()
        self._folder, self._series_uid, self._quota = folder, series_uid, quota
        self._used = sum(each.stat().st_size for each in folder.iterdir())
        self._limit = min(quota, self._used + shutil.disk_usage(folder).free - _RESERVE_BYTES)

    @property
    def handlers(self) -> list[Any]:
        return [(evt.EVT_DATA_RECV, self.count), (evt.EVT_C_STORE, self.take)]

    def path(self, uid: str) -> Path:
        return self._folder / f"{hashlib.sha256(uid.encode()).hexdigest()}.dcm"

    def count(self, event: Event) -> None:
        """Cuts off a sender in mid-instance, before the disk is full."""
        self._used += len(event.data)
        if self._used > self._limit and (connection := event.assoc.dul.socket):
            connection.close()

    def take(self, event: Event) -> int:
        uid = str(getattr(event.request, "AffectedSOPInstanceUID", ""))
        if uid not in self.expected:
            return _NOT_AUTHORIZED
        header = read_instance(event.dataset_path)
        if (header.uid, header.text("SeriesInstanceUID")) != (uid, self._series_uid):
            return _NOT_AUTHORIZED
        if self._used > self._limit:
            return _OUT_OF_RESOURCES
        partial = self.path(uid).with_suffix(".partial")
        shutil.move(event.dataset_path, partial)
        partial.replace(self.path(uid))
        event.dataset_path.touch()  # pynetdicom removes it next
        return _SUCCESS

    def raise_if_full(self) -> None:
        if self._used > self._limit:
            bound = (
                f"the quota of {self._quota:,} bytes (--spool-bytes)" if self._limit == self._quota else "the free disk"
            )
            raise QuotaError(f"The levels needed of series {self._series_uid} exceed {bound}.")


class StoragePort:
    """Where C-MOVE delivers. It accepts associations only while a job is waiting for instances."""

    def __init__(self, title: str, host: str, port: int) -> None:
        self._spool: Spool | None = None
        entity = AE(title)
        entity.require_called_aet, entity.maximum_pdu_size = True, 1 << 17
        for kind in MICROSCOPY_CLASSES:
            entity.add_supported_context(kind, DECODABLE_SYNTAXES)
        handlers: list[Any] = [
            (evt.EVT_REQUESTED, self._admit),
            (evt.EVT_DATA_RECV, self._count),
            (evt.EVT_C_STORE, self._take),
        ]
        entity.start_server((host, port), block=False, evt_handlers=handlers)

    @contextlib.contextmanager
    def delivering_to(self, spool: Spool) -> Iterator[None]:
        self._spool = spool
        try:
            yield
        finally:
            self._spool = None

    def _admit(self, event: Event) -> None:
        if not self._spool:
            event.assoc.acse.send_reject(2, 1, 1)  # for now, by the service user, with no reason given
            event.assoc.kill()

    def _count(self, event: Event) -> None:
        if spool := self._spool:
            spool.count(event)
        elif event.assoc.is_established and len(event.data) > 1024 and (connection := event.assoc.dul.socket):
            connection.close()

    def _take(self, event: Event) -> int:
        return spool.take(event) if (spool := self._spool) else _NOT_AUTHORIZED
