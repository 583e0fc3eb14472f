"""DICOMweb stores (PS3.18): opening a series, searching, and storing."""

import dataclasses
import re
import uuid
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlencode

import orjson
import pydicom

from pathembed.dicom_io.errors import RefusedError, SeriesPathError, StoreRootError
from pathembed.dicom_io.files import read_instance
from pathembed.dicom_io.instance import Instance, may_be_microscopy, values_of
from pathembed.dicom_io.uids import is_uid
from pathembed.dicom_io.web.documents import fetch_documents
from pathembed.dicom_io.web.json_reader import to_dataset
from pathembed.dicom_io.web.paths import DicomPath
from pathembed.dicom_io.web.series import WebSeries, cached_bytes
from pathembed.net.address import Address
from pathembed.net.cache import Cache
from pathembed.net.cancellation import Cancellation
from pathembed.net.connection import Connection
from pathembed.net.credentials import Authorization
from pathembed.net.errors import StoreDownError, StoreError, UnapprovedStoreError
from pathembed.net.policy import StorePolicy
from pathembed.net.session import new_session

_METADATA_SECONDS = 30
_PROFILE_SECONDS = 300
_CACHE_BYTES = 128_000_000


@dataclass(frozen=True)
class _Metadata:
    instances: list[Instance]
    size: int


class DicomWeb:
    """Opens series for any caller. What it remembers is short-lived, and keyed by credential as well as address."""

    def __init__(self, policy: StorePolicy, cancellation: Cancellation | None = None) -> None:
        self.policy, self._session = policy, new_session(cancellation=cancellation)
        self._metadata = Cache(_CACHE_BYTES, _METADATA_SECONDS, lambda metadata: metadata.size)
        self._details = Cache(_CACHE_BYTES, _PROFILE_SECONDS, cached_bytes)

    def open(self, path: DicomPath, authorization: Authorization, fresh: bool = False) -> WebSeries:
        if not path.series:
            raise SeriesPathError(f"The URL {path} names a study. Add /series/SERIES-UID.")
        connection = Connection(self._session, self.policy, path.root, authorization)
        key = (connection.identity, str(path))
        if fresh:
            self._metadata.forget(key)
        metadata = self._metadata.get(key, lambda: _fetch_metadata(connection, path))
        return self.reopen(path, authorization, metadata.instances)

    def reopen(self, path: DicomPath, authorization: Authorization, instances: list[Instance]) -> WebSeries:
        """A series whose metadata is at hand."""
        connection = Connection(self._session, self.policy, path.root, authorization)
        return WebSeries(connection, path, instances, self._details)

    def require_root(self, root: Address, authorization: Authorization) -> None:
        """After a 404, which a store gives for what it lacks, and any server for a mistyped root."""
        try:
            connection = Connection(self._session, self.policy, root, authorization)
            connection.get(f"{root}/studies?limit=1", "application/dicom+json", lambda reply: None)
        except (StoreError, UnapprovedStoreError) as error:  # the caller may have rights to one study only
            if isinstance(error, StoreError) and error.status == 404:
                raise StoreRootError(
                    f"{root} does not seem to be a DICOMweb root: it answers 404 even to a search for any study. "
                    "Check the URL. Orthanc's ends with /dicom-web, Google's with /dicomWeb and dcm4chee's with /rs."
                ) from error

    def search(
        self, root: Address, resource: str, query: dict[str, str], authorization: Authorization
    ) -> list[Instance]:
        """QIDO-RS, page after page until one brings nothing new, since stores cap pages without saying so.

        With a `limit` in the query, one page.
        """
        connection = Connection(self._session, self.policy, root, authorization)
        found: dict[tuple[str, str, str], Instance] = {}
        while True:
            paging = {"offset": str(len(found))} if found else {}
            url = f"{root}/{resource}?{urlencode(query | paging, safe='?*', quote_via=quote)}"
            try:
                documents = fetch_documents(connection, url)
            except StoreError as error:
                if error.status != 404:
                    raise
                if not found:
                    self.require_root(root, authorization)
                documents = []
            page = [Instance(to_dataset(each)) for each in documents]
            keyed = {(each.text("StudyInstanceUID"), each.text("SeriesInstanceUID"), each.uid): each for each in page}
            if keyed.keys() <= found.keys() or "limit" in query:
                return list((keyed | found).values())
            found |= keyed

    def series_of(self, study: DicomPath, authorization: Authorization) -> list[DicomPath]:
        """Those of a study's series that may be microscopy."""
        found = self.search(study.root, f"studies/{study.study}/series", {}, authorization)
        uids = [each.text("SeriesInstanceUID") for each in found if may_be_microscopy(each)]
        return [dataclasses.replace(study, series=uid) for uid in sorted(uids) if is_uid(uid)]

    def store(self, root: Address, file: Path, authorization: Authorization) -> None:
        """STOW-RS. An instance that the store already has counts as stored."""
        instance, boundary = read_instance(file), uuid.uuid4().hex
        body = f"--{boundary}\r\nContent-Type: application/dicom\r\n\r\n".encode() + file.read_bytes()
        headers = {
            "Accept": "application/dicom+json",
            "Content-Type": f'multipart/related; type="application/dicom"; boundary={boundary}',
        }
        connection = Connection(self._session, self.policy, root, authorization)
        try:
            answer = connection.send(
                "POST", f"{root}/studies", headers, body + f"\r\n--{boundary}--\r\n".encode(), lambda r: r.read(1 << 20)
            )
            problem = _store_failure(answer)
        except StoreError as error:
            if error.status == 404:
                self.require_root(root, authorization)
            if error.status != 409:
                raise
            problem = "HTTP 409"
        resource = f"studies/{instance.text('StudyInstanceUID')}/series/{instance.text('SeriesInstanceUID')}/instances"
        try:
            if problem and any(each.uid == instance.uid for each in self.search(root, resource, {}, authorization)):
                return
        except StoreDownError:  # it may well have the instance, and can be asked again
            raise
        except StoreError, StoreRootError:
            pass
        if problem:
            raise RefusedError(f"{root} refused to store instance {instance.uid} ({problem}). Its log has the reason.")

    def close(self) -> None:
        self._session.close()


def _store_failure(answer: bytes) -> str | None:
    """A store can answer 200 or 202 and still list the instance as failed. Orthanc sends that list empty."""
    if b"<NativeDicomModel" in answer:
        return "it is listed as failed" if b'"00081197"' in answer else None
    try:
        document = orjson.loads(answer.strip() or b"{}")
    except orjson.JSONDecodeError:
        document = None
    document = (document[0] if document else {}) if isinstance(document, list) else document
    if not isinstance(document, dict) or not all(re.fullmatch(r"[0-9A-Fa-f]{8}", key) for key in document):
        return "its answer was not DICOM"
    for item in values_of(to_dataset(document), "FailedSOPSequence"):
        if isinstance(item, pydicom.Dataset) and len(item):
            return f"failure reason {item.get('FailureReason')}"
    return None


def _fetch_metadata(connection: Connection, path: DicomPath) -> _Metadata:
    try:
        documents = fetch_documents(connection, f"{path}/metadata")
    except StoreError as error:
        if error.status not in (400, 404, 410):
            raise
        documents = []
    instances = [Instance(to_dataset(each), known_texts={}) for each in documents]
    if not instances:
        raise SeriesPathError(f"There is no series at {path}. Check the store's DICOMweb root and both UIDs.")
    return _Metadata(instances, sum(map(cached_bytes, instances)))
