"""A series in a DICOMweb store (PS3.18), read in the one way that all known stores accept."""

import contextlib
import dataclasses
import io
import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urljoin

import orjson
import pydicom
from pydicom import uid

from dicom_io import codecs
from dicom_io.address import Address, DicomPath, is_uid
from dicom_io.cache import Cache
from dicom_io.errors import DicomError, RefusedError, SeriesPathError, StoreError, UnapprovedStoreError
from dicom_io.files import read_instance
from dicom_io.frames import Frame, depends_on_stored_form, is_native_422, needs_palette
from dicom_io.header import PER_FRAME_GROUPS, PIXEL_GROUP, read_streamed_header
from dicom_io.http import Connection, Reply, StorePolicy, new_session
from dicom_io.instance import Instance, may_be_microscopy, values_of
from dicom_io.json_model import BulkData, to_dataset
from dicom_io.multipart import Part, split_parts, stream_first_part
from dicom_io.positions import Positions, positions_in_dataset, positions_in_json
from dicom_io.series import Series

_OCTETS = 'multipart/related; type="application/octet-stream"; transfer-syntax='
_INSTANCE = 'multipart/related; type="application/dicom"; transfer-syntax=*'
_FRAME_LOCATION = re.compile(r"/frames/(\d{1,10})/?$")
_ANOTHER_FORM_MAY_WORK = {400, 406, 415, 500, 501}
_METADATA_SECONDS = 30
_PROFILE_SECONDS = 300
_CACHE_BYTES = 128_000_000
_PARSED_BYTES = 30_000  # what one instance's dataset weighs, apart from binary values


@dataclass(frozen=True)
class _Metadata:
    instances: list[Instance]
    size: int


class DicomWeb:
    """Opens series for any caller. What it remembers is short-lived, and keyed by credential as well as address."""

    def __init__(self, policy: StorePolicy) -> None:
        self.policy, self._session = policy, new_session()
        self._metadata = Cache(_CACHE_BYTES, _METADATA_SECONDS, lambda metadata: metadata.size)
        self._details = Cache(_CACHE_BYTES, _PROFILE_SECONDS, _weight)

    def open(self, path: DicomPath, authorization: str | None, fresh: bool = False) -> "WebSeries":
        if not path.series:
            raise SeriesPathError(f"The URL {path} names a study. Add /series/SERIES-UID.")
        connection = Connection(self._session, self.policy, path.root, authorization)
        key = (connection.identity, str(path))
        if fresh:
            self._metadata.forget(key)
        metadata = self._metadata.get(key, lambda: _fetch_metadata(connection, path))
        return WebSeries(connection, path, metadata.instances, self._details)

    def search(self, root: Address, resource: str, query: dict[str, str], authorization: str | None) -> list[Instance]:
        """QIDO-RS, page after page until one brings nothing new, since stores cap pages without saying so."""
        connection = Connection(self._session, self.policy, root, authorization)
        found: dict[tuple[str, str, str], Instance] = {}
        while True:
            paging = {"offset": str(len(found))} if found else {}
            url = f"{root}/{resource}?{urlencode(query | paging, safe='?', quote_via=quote)}"
            try:
                documents = _documents(_get_json(connection, url), root)
            except StoreError as error:
                if error.status != 404:
                    raise
                documents = []
            page = [Instance(to_dataset(each)) for each in documents]
            keyed = {(each.text("StudyInstanceUID"), each.text("SeriesInstanceUID"), each.uid): each for each in page}
            if keyed.keys() <= found.keys():
                return list(found.values())
            found |= keyed

    def series_of(self, study: DicomPath, authorization: str | None) -> list[DicomPath]:
        """Those of a study's series that may be microscopy."""
        found = self.search(study.root, f"studies/{study.study}/series", {}, authorization)
        uids = [each.text("SeriesInstanceUID") for each in found if may_be_microscopy(each)]
        return [dataclasses.replace(study, series=uid) for uid in sorted(uids) if is_uid(uid)]

    def store(self, root: Address, file: Path, authorization: str | None) -> None:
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
            if error.status != 409:
                raise
            problem = "HTTP 409"
        resource = f"studies/{instance.text('StudyInstanceUID')}/series/{instance.text('SeriesInstanceUID')}/instances"
        with contextlib.suppress(StoreError):
            if problem and any(each.uid == instance.uid for each in self.search(root, resource, {}, authorization)):
                return
        if problem:
            raise RefusedError(f"{root} refused to store instance {instance.uid} ({problem}). Its log has the reason.")

    def close(self) -> None:
        self._session.close()


class WebSeries(Series):
    def __init__(self, connection: Connection, path: DicomPath, instances: list[Instance], details: Cache) -> None:
        self.instances = instances
        self.key = (connection.identity, str(path))
        self._connection, self._path, self._details = connection, path, details
        self._only_uncompressed: set[str] = set()

    def frames(self, instance: Instance, indices: Sequence[int], uncompressed: bool = False) -> list[Frame]:
        pixels, limit = instance.size("Rows") * instance.size("Columns"), self._connection.policy.max_frame_pixels
        if pixels > limit:
            raise DicomError(f"Frames of instance {instance.uid} have {pixels:,} pixels; the limit is {limit:,}.")
        try:
            frames = self._negotiate_frames(instance, indices, uncompressed)
        except StoreError as refusal:
            tagged_422 = "422" in instance.text("PhotometricInterpretation")
            if refusal.status in _ANOTHER_FORM_MAY_WORK and tagged_422 and self._is_native_422(instance):
                return self._frames_of_whole_instance(instance, indices)
            raise
        if depends_on_stored_form(frames[0]) and not instance.transfer_syntax:
            if self._is_native_422(instance):
                return self._frames_of_whole_instance(instance, indices)
        elif not needs_palette(instance):
            return frames
        return [dataclasses.replace(frame, instance=self._header(instance)) for frame in frames]

    def own_profile(self, instance: Instance) -> bytes | None:
        stated = instance.profile
        if isinstance(stated, bytes):
            return stated
        key = (self._connection.identity, self._url(instance), "profile")
        return self._details.get(key, lambda: self._fetch_profile(instance)) or None

    def positions(self, instance: Instance) -> Positions:
        url = self._url(instance)
        documents = _documents(_get_json(self._connection, f"{url}/metadata"), url)
        found = positions_in_json(documents[0], instance) if documents else None
        return (
            positions_in_dataset(self._fetch_header(instance, PIXEL_GROUP).dataset, instance)
            if found is None
            else found
        )

    def _url(self, instance: Instance) -> str:
        if not is_uid(instance.uid):
            raise DicomError(f"The series has an instance whose SOPInstanceUID, {instance.uid[:80]!r}, is not a UID.")
        return f"{self._path}/instances/{instance.uid}"

    def _negotiate_frames(self, instance: Instance, indices: Sequence[int], uncompressed: bool) -> list[Frame]:
        if not uncompressed and instance.uid not in self._only_uncompressed:
            try:
                return self._fetch_frames(instance, indices, "*")
            except StoreError as refusal:
                if refusal.status not in _ANOTHER_FORM_MAY_WORK:
                    raise
                self._only_uncompressed.add(instance.uid)
        return self._fetch_frames(instance, indices, uid.ExplicitVRLittleEndian)

    def _is_native_422(self, instance: Instance) -> bool:
        return is_native_422(instance if instance.transfer_syntax else self._header(instance))

    def _frames_of_whole_instance(self, instance: Instance, indices: Sequence[int]) -> list[Frame]:
        """Orthanc cuts uncompressed 4:2:2 into frames of three bytes a pixel, not two, or fails to."""

        def fetch() -> bytes:
            limit = self._connection.policy.max_metadata_bytes
            parts = self._connection.get(self._url(instance), _INSTANCE, lambda reply: _parts(reply, limit))
            try:
                return bytes(pydicom.dcmread(io.BytesIO(parts[0].data)).PixelData)
            except Exception as error:  # pydicom's errors have no common base
                raise DicomError(f"The store's copy of instance {instance.uid} has no readable pixels.") from error

        pixels = self._details.get((self._connection.identity, self._url(instance), "pixels"), fetch)
        size = len(pixels) // instance.frame_count
        return [
            Frame(instance, index, pixels[index * size : (index + 1) * size], codecs.Codec.NATIVE) for index in indices
        ]

    def _fetch_frames(self, instance: Instance, indices: Sequence[int], syntax: str) -> list[Frame]:
        numbers = [index + 1 for index in indices]
        limit = len(numbers) * (instance.size("Rows") * instance.size("Columns") * 6 + (1 << 16)) + (16 << 20)
        url = f"{self._url(instance)}/frames/{','.join(map(str, numbers))}"
        parts = self._connection.get(url, _OCTETS + syntax, lambda reply: _parts(reply, limit))
        fragmented = len(parts) > len(numbers)
        parts = _in_order(_join_fragments(parts) if fragmented else parts, numbers)
        if len(parts) != len(numbers):
            raise StoreError(
                f"The store sent {len(parts)} frames of instance {instance.uid} when asked for {len(numbers)}. "
                "Check that the instance was stored whole."
            )
        return [
            Frame(instance, index, part.data, codecs.declared(part.transfer_syntax, part.media_type), fragmented)
            for index, part in zip(indices, parts, strict=True)
        ]

    def _fetch_profile(self, instance: Instance) -> bytes:
        """Stores leave large values out of the metadata, with or without a link that works."""
        if isinstance(link := instance.profile, BulkData):
            with contextlib.suppress(StoreError, UnapprovedStoreError, ValueError):
                address = Address.parse(urljoin(f"{self._path}/metadata", link.uri))
                if address.origin == self._connection.origin:
                    limit = self._connection.policy.max_metadata_bytes
                    (part,) = self._connection.get(address.url, _OCTETS + "*", lambda reply: _parts(reply, limit))
                    if part.data[36:40] == b"acsp":  # the signature of an ICC profile
                        return part.data
        stored = self._fetch_header(instance).profile
        return stored if isinstance(stored, bytes) else b""

    def _header(self, instance: Instance) -> Instance:
        key = (self._connection.identity, self._url(instance), "header")
        return self._details.get(key, lambda: self._fetch_header(instance))

    def _fetch_header(self, instance: Instance, stop_tag: int = PER_FRAME_GROUPS) -> Instance:
        def read(reply: Reply) -> Instance:
            chunks = reply.chunks(self._connection.policy.max_metadata_bytes)
            return Instance(read_streamed_header(stream_first_part(chunks, reply.content_type), stop_tag))

        return self._connection.get(self._url(instance), _INSTANCE, read)


def _store_failure(answer: bytes) -> str | None:
    """A store can answer 200 or 202 and still list the instance as failed. Orthanc sends that list empty."""
    if answer.lstrip()[:1] == b"<":
        if re.search(rb"(?i)<(!doctype )?html", answer[:200]):
            return "it answered with a web page"
        return "it is listed as failed" if b'"00081197"' in answer else None
    with contextlib.suppress(orjson.JSONDecodeError):
        document = orjson.loads(answer)
        dataset = to_dataset(document[0] if isinstance(document, list) and document else document)
        for item in values_of(dataset, "FailedSOPSequence"):
            if isinstance(item, pydicom.Dataset) and len(item):
                return f"failure reason {item.get('FailureReason')}"
    return None


def _weight(detail: bytes | Instance) -> int:
    profile = detail if isinstance(detail, bytes) else detail.profile
    return _PARSED_BYTES + (len(profile) if isinstance(profile, bytes) else 0)


def _parts(reply: Reply, limit: int) -> list[Part]:
    return split_parts(reply.read(limit), reply.content_type)


def _get_json(connection: Connection, url: str) -> bytes:
    return connection.get(url, "application/dicom+json", lambda reply: reply.read(connection.policy.max_metadata_bytes))


def _fetch_metadata(connection: Connection, path: DicomPath) -> _Metadata:
    try:
        body = _get_json(connection, f"{path}/metadata")
    except StoreError as error:
        if error.status not in (400, 404, 410):
            raise
        body = b""
    instances = [Instance(to_dataset(each)) for each in _documents(body, path)]
    if not instances:
        raise SeriesPathError(f"There is no series at {path}. Check the store's DICOMweb root and both UIDs.")
    return _Metadata(instances, sum(map(_weight, instances)))


def _documents(body: bytes, path: object) -> list[Any]:
    with contextlib.suppress(orjson.JSONDecodeError):
        # Some stores pass on text in the instance's own character set, which no attribute that we rely on uses.
        documents = orjson.loads(body.decode("utf-8-sig", "replace") or "[]")
        if isinstance(documents, list) and all(isinstance(each, dict) for each in documents):
            return documents
    raise StoreError(f"{path} did not answer with DICOM JSON. Check that the URL is under the store's DICOMweb root.")


def _join_fragments(parts: list[Part]) -> list[Part]:
    """Some stores send each fragment of a frame as a part. Only a frame's first begins like a codestream."""
    joined: list[Part] = []
    for part in parts:
        if joined and codecs.sniff(joined[-1].data) and not codecs.sniff(part.data):
            joined[-1] = dataclasses.replace(joined[-1], data=joined[-1].data + part.data)
        else:
            joined.append(part)
    return joined


def _in_order(parts: list[Part], numbers: list[int]) -> list[Part]:
    """Parts that say which frame they are, as distinct numbers, are believed."""
    stated = {int(match[1]): part for part in parts if (match := _FRAME_LOCATION.search(part.location))}
    if len(stated) != len(parts):
        return parts
    return [stated[number] for number in numbers if number in stated]
