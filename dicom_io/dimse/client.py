"""C-FIND, C-GET, C-MOVE and C-STORE as a user of the service (PS3.4 annexes B and C)."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pydicom
from pydicom import config, uid
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset
from pynetdicom import AE, build_context, build_role
from pynetdicom.association import Association
from pynetdicom.presentation import PresentationContext

from pathembed.dicom_io.codecs.syntaxes import DECODABLE_SYNTAXES
from pathembed.dicom_io.dimse.receiver import Receiver, Spool
from pathembed.dicom_io.dimse.watchdog import Watchdog
from pathembed.dicom_io.errors import RefusedError
from pathembed.dicom_io.instance import MICROSCOPY_CLASSES, Instance
from pathembed.net.cancellation import Cancellation
from pathembed.net.errors import StoreDownError, StoreError, StoreTimeoutError
from pathembed.net.forbidden_addresses import resolve_permitted

_FIND, _MOVE, _GET = (uid.UID(f"1.2.840.10008.5.1.4.1.2.2.{number}") for number in (1, 2, 3))  # Study Root
# Not the deflated one, which pynetdicom would inflate without limit.
_PLAIN_SYNTAXES: list[str | uid.UID] = [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian]
_RESULTS: dict[str, str] = {
    uid.MicroscopyBulkSimpleAnnotationsStorage: "annotations",
    uid.SegmentationStorage: "Segmentations",
    uid.ComprehensiveSRStorage: "Comprehensive SR",
}
_PENDING = (0xFF00, 0xFF01)
_DUPLICATE = 0x0111
_OUT_OF_RESOURCES = 0xA700
_MAX_MATCHES = 100_000
_PDU_BYTES = 1 << 17
# For how many time-outs nothing may move. An archive reads or writes gigabytes in silence, and queues a C-MOVE.
SILENCE = {"C-FIND": 1, "C-GET": 4, "C-STORE": 4, "C-MOVE": 10}


@dataclass(frozen=True)
class Peer:
    title: str
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.title} at {self.host}:{self.port}"


@dataclass(frozen=True)
class Dimse:
    own_title: str
    peer: Peer
    timeout: float
    cancellation: Cancellation = field(default_factory=Cancellation)

    def find(self, level: str, keys: Mapping[str, str]) -> list[Instance]:
        """An empty value asks for that attribute."""
        found, status = [], Dataset()
        with self._associate([build_context(_FIND, _PLAIN_SYNTAXES)], "C-FIND") as association:
            for status, match in association.send_c_find(_identifier(level, keys), _FIND):
                if status.get("Status") in _PENDING and match is not None:
                    found.append(Instance(match))
                if len(found) > _MAX_MATCHES:
                    association.abort()
                    raise RefusedError(f"{self.peer} has more than {_MAX_MATCHES:,} matches. Select less.")
        self._require_success(status, "C-FIND")
        return found

    def get(self, keys: Mapping[str, str], spool: Spool) -> None:
        # One context for each syntax: given a choice within one, an archive may decompress gigabytes.
        contexts = [build_context(kind, syntax) for kind in MICROSCOPY_CLASSES for syntax in DECODABLE_SYNTAXES]
        roles = [build_role(kind, scp_role=True) for kind in MICROSCOPY_CLASSES]
        with self._associate([build_context(_GET, _PLAIN_SYNTAXES), *contexts], "C-GET", spool, roles) as association:
            *_, (status, _) = association.send_c_get(_identifier("IMAGE", keys), _GET)
        spool.raise_if_full()
        self._require_success(status, "C-GET")

    def move(self, keys: Mapping[str, str], spool: Spool) -> None:
        with self._associate([build_context(_MOVE, _PLAIN_SYNTAXES)], "C-MOVE", spool) as association:
            *_, (status, _) = association.send_c_move(_identifier("IMAGE", keys), self.own_title, _MOVE)
        spool.raise_if_full()
        self._require_success(status, f"C-MOVE to {self.own_title}")

    def store(self, file: Path) -> None:
        dataset = pydicom.dcmread(file)
        contexts = [build_context(dataset.SOPClassUID, each) for each in _PLAIN_SYNTAXES]
        with self._associate(contexts, "C-STORE") as association:
            status = association.send_c_store(dataset)
        code = status.get("Status")
        if code is None or not (code == _DUPLICATE or code >> 12 == 0xB):  # Bxxx: stored, with a warning
            self._require_success(status, "C-STORE")

    @contextlib.contextmanager
    def _associate(
        self,
        contexts: Sequence[PresentationContext],
        operation: str,
        spool: Spool | None = None,
        roles: Sequence[Any] = (),
    ) -> Iterator[Association]:
        self.cancellation.check()
        seconds = SILENCE[operation] * self.timeout
        with Watchdog(seconds, self.cancellation, lambda: spool.last_arrival if spool else 0) as watchdog:
            handlers = watchdog.handlers + (Receiver(spool).handlers if spool and roles else [])
            link = self._connect(contexts, roles, handlers)
            try:
                if link.is_rejected and link.acceptor.primitive.result == 1:  # type: ignore[union-attr]  # permanently
                    raise RefusedError(
                        f"{self.peer} rejected the association. Check its title, and that it knows {self.own_title}."
                    )
                is_offered = any(each.abstract_syntax == contexts[0].abstract_syntax for each in link.accepted_contexts)
                if link.rejected_contexts and not is_offered:
                    refused = _RESULTS.get(str(contexts[0].abstract_syntax), operation)
                    raise RefusedError(f"{self.peer} does not accept {refused}.")
                if not link.is_established:
                    raise self._unreachable()
                yield link
                if watchdog.has_expired:
                    raise StoreTimeoutError(
                        f"{self.peer} fell silent for {seconds:g} s during {operation}. "
                        "Check the archive, or raise --store-timeout."
                    )
            except RuntimeError as error:  # the association ended just before it was used
                raise self._unreachable() from error
            finally:
                link.release()

    def _connect(
        self, contexts: Sequence[PresentationContext], roles: Sequence[Any], handlers: list[Any]
    ) -> Association:
        entity, peer = AE(self.own_title), self.peer
        entity.connection_timeout = entity.acse_timeout = self.timeout
        entity.dimse_timeout = entity.network_timeout = None  # the watchdog's part
        try:
            # IPv4 first, as pynetdicom would choose: many archives listen on nothing else.
            address = min(resolve_permitted(peer.host, peer.port), key=lambda each: ":" in each)
            return entity.associate(
                address, peer.port, list(contexts), peer.title, _PDU_BYTES, list(roles), evt_handlers=handlers
            )
        except OSError as error:
            raise self._unreachable() from error

    def _unreachable(self) -> StoreError:
        return StoreDownError(f"No association with {self.peer} could be made. Check that the archive is running.")

    def _require_success(self, status: Dataset, operation: str) -> None:
        code = status.get("Status")
        if code is None:
            self.cancellation.check()
            raise StoreDownError(
                f"{self.peer} broke off during {operation}. Check that it allows {self.own_title} this."
            )
        if code:
            kind = StoreDownError if code & 0xFF00 == _OUT_OF_RESOURCES else RefusedError
            raise kind(f"{self.peer} answered {operation} with status {code:04X}. Its log has the reason.")


def _identifier(level: str, keys: Mapping[str, str]) -> Dataset:
    dataset = Dataset()
    dataset.QueryRetrieveLevel = level
    if not all(value.isascii() for value in keys.values()):
        dataset.SpecificCharacterSet = "ISO_IR 192"
    for keyword, value in keys.items():
        vr = pydicom.datadict.dictionary_VR(keyword)
        dataset.add(DataElement(keyword, vr, value or None, validation_mode=config.IGNORE))
    return dataset
