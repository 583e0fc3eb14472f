"""Takes instances that arrive by C-STORE onto disk: only those that were asked for, and only so many bytes."""

import contextlib
import hashlib
import shutil
import threading
import time
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pynetdicom import AE, _config, evt
from pynetdicom.association import Association
from pynetdicom.events import Event

from pathembed.dicom_io.codecs.syntaxes import DECODABLE_SYNTAXES
from pathembed.dicom_io.errors import QuotaError
from pathembed.dicom_io.files import read_instance
from pathembed.dicom_io.instance import MICROSCOPY_CLASSES
from pathembed.net.cancellation import shut_down

_SUCCESS, _NOT_AUTHORIZED, _OUT_OF_RESOURCES = 0x0000, 0x0124, 0xA700
_RESERVE_BYTES = 200_000_000  # left free for results and the job queue
_COMMAND_BYTES = 1 << 16  # what anyone may send: enough to negotiate, and to be refused in good order

_config.STORE_RECV_CHUNKED_DATASET = True  # to a temporary file instead of memory
_config.LOG_REQUEST_IDENTIFIERS = _config.LOG_RESPONSE_IDENTIFIERS = False


class Spool:
    """For one series. What an earlier process had received whole is kept."""

    def __init__(self, folder: Path, series_uid: str, quota: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.series_uid, self.expected, self.last_arrival = series_uid, "", 0.0
        self._folder, self._quota, self._lock = folder, quota, threading.Lock()
        self._used = sum(each.stat().st_size for each in folder.iterdir())
        self._exceeded = ""

    def path(self, uid: str) -> Path:
        return self._folder / f"{hashlib.sha256(uid.encode()).hexdigest()}.dcm"

    def limit_reached_by(self, size: int) -> str:
        """The disk is asked each time, since other jobs are filling it too."""
        if self._used + size > self._quota:
            return f"the quota of {self._quota:,} bytes (--spool-bytes)"
        with contextlib.suppress(FileNotFoundError):  # its job has been cancelled
            return "the free disk" if shutil.disk_usage(self._folder).free < _RESERVE_BYTES else ""
        return ""

    def admits(self, size: int) -> bool:
        """So much of the expected instance has arrived."""
        self.last_arrival, self._exceeded = time.monotonic(), self._exceeded or self.limit_reached_by(size)
        return not self._exceeded

    def keep(self, uid: str, file: Path) -> None:
        with self._lock, contextlib.suppress(FileNotFoundError, FileExistsError):
            try:
                self.path(uid).hardlink_to(file)
            except FileNotFoundError, FileExistsError:
                raise
            except OSError:  # another file system, or one without links
                shutil.copyfile(file, self.path(uid).with_suffix(".partial")).replace(self.path(uid))
            self._used += file.stat().st_size

    def raise_if_full(self) -> None:
        if self._exceeded:
            raise QuotaError(f"The levels needed of series {self.series_uid} exceed {self._exceeded}.")


@dataclass
class _Arrival:
    size: int = 0
    was_expected: bool = False


class Receiver:
    """Gives each instance to every spool that expects it: two jobs may want the same slide."""

    def __init__(self, *spools: Spool) -> None:
        self.spools = list(spools)
        self._arrivals: weakref.WeakKeyDictionary[Association, _Arrival] = weakref.WeakKeyDictionary()

    @property
    def handlers(self) -> list[Any]:
        return [(evt.EVT_DATA_RECV, self._count), (evt.EVT_C_STORE, self._take), (evt.EVT_CONN_CLOSE, _drop_partial)]

    def _count(self, event: Event) -> None:
        """Cuts off a sender in mid-instance: before the disk is full, or once nobody wants the instance."""
        arrival, message = self._arrivals.setdefault(event.assoc, _Arrival()), event.assoc.dimse.message
        arrival.size += len(event.data)
        if spools := self._expecting(message and message.command_set.get("AffectedSOPInstanceUID")):
            arrival.was_expected = True
            may_go_on = sum(each.admits(arrival.size) for each in spools) > 0
        else:  # an archive may send a whole series for one instance, and can be told no for the others
            may_go_on = arrival.size <= _COMMAND_BYTES or (
                not arrival.was_expected and any(not each.limit_reached_by(arrival.size) for each in list(self.spools))
            )
        if not may_go_on and (connection := event.assoc.dul.socket) and connection.socket:
            shut_down(connection.socket)

    def _take(self, event: Event) -> int:
        try:
            return self._give_to_spools(event)
        finally:
            # pynetdicom removes this file only after a C-STORE on an association of its own, and not within a C-GET.
            _remove_temporary(getattr(event.request, "_dataset_file", None))

    def _give_to_spools(self, event: Event) -> int:
        self._arrivals.pop(event.assoc, None)
        uid, file = str(getattr(event.request, "AffectedSOPInstanceUID", "")), event.dataset_path
        if spools := self._expecting(uid):
            header = read_instance(file)
            spools = [
                each for each in spools if (uid, each.series_uid) == (header.uid, header.text("SeriesInstanceUID"))
            ]
        if not spools:
            return _NOT_AUTHORIZED
        for spool in (
            spools := [each for each in spools if each.path(uid).exists() or each.admits(file.stat().st_size)]
        ):
            spool.keep(uid, file)
        return _SUCCESS if spools else _OUT_OF_RESOURCES

    def _expecting(self, uid: object) -> list[Spool]:
        return [each for each in list(self.spools) if uid and each.expected == uid]


def _drop_partial(event: Event) -> None:
    """pynetdicom leaves the temporary file of an instance that was broken off."""
    if message := event.assoc.dimse.message:
        _remove_temporary(message._data_set_file)


def _remove_temporary(file: Any) -> None:
    if file:
        file.close()
        Path(file.name).unlink(missing_ok=True)


class StoragePort:
    """Where C-MOVE delivers. It accepts associations only while a job is waiting for instances."""

    def __init__(self, title: str, host: str, port: int, timeout: float, senders: int) -> None:
        self._receiver, self._timeout = Receiver(), timeout
        entity = AE(title)
        entity.require_called_aet, entity.maximum_pdu_size = True, 1 << 17
        entity.maximum_associations += senders
        entity.network_timeout = timeout
        for kind in MICROSCOPY_CLASSES:
            entity.add_supported_context(kind, DECODABLE_SYNTAXES)
        handlers = [(evt.EVT_CONN_OPEN, self._limit_reads), (evt.EVT_REQUESTED, self._admit), *self._receiver.handlers]
        entity.start_server((host, port), block=False, evt_handlers=handlers)

    @contextlib.contextmanager
    def delivering_to(self, spool: Spool) -> Iterator[None]:
        self._receiver.spools.append(spool)
        try:
            yield
        finally:
            self._receiver.spools.remove(spool)

    def _limit_reads(self, event: Event) -> None:
        """pynetdicom's own time-outs do not reach a sender that stops in the middle of a PDU."""
        if (connection := event.assoc.dul.socket) and connection.socket:
            connection.socket.settimeout(self._timeout)

    def _admit(self, event: Event) -> None:
        if not self._receiver.spools:
            event.assoc.acse.send_reject(2, 1, 1)  # for now, by the service user, with no reason given
            event.assoc.kill()
