"""A series in a DICOMweb store, read in the one way that all known stores accept."""

import contextlib
import functools
import re
from collections.abc import Callable, Sequence
from urllib.parse import urljoin

from pydicom import uid
from pydicom.dataset import Dataset

from pathembed.dicom_io.codecs import syntaxes
from pathembed.dicom_io.codecs.frames import Frame, depends_on_stored_form, is_native_422, needs_palette
from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.header import PER_FRAME_GROUPS, PIXEL_GROUP, read_native_pixels, read_streamed_header
from pathembed.dicom_io.instance import Instance, values_of
from pathembed.dicom_io.positions import Positions, positions_in_dataset, positions_in_json
from pathembed.dicom_io.series import Series
from pathembed.dicom_io.uids import is_uid
from pathembed.dicom_io.web.documents import fetch_documents
from pathembed.dicom_io.web.json_reader import BulkData
from pathembed.dicom_io.web.multipart import Part, split_parts, stream_first_part
from pathembed.dicom_io.web.paths import DicomPath
from pathembed.net.address import Address
from pathembed.net.cache import Cache
from pathembed.net.connection import METADATA_LIMIT, Connection, Reply
from pathembed.net.errors import NetError, ReplyTooLargeError, StoreError, UnapprovedStoreError
from pathembed.net.retries import last_quick_try

_OCTETS = 'multipart/related; type="application/octet-stream"; transfer-syntax='
_INSTANCE = 'multipart/related; type="application/dicom"; transfer-syntax=*'
_FRAME_LOCATION = re.compile(r"/frames/(\d{1,10})/?$")
_REFUSALS_OF_A_FORM = {400, 406, 415, 501}
_PARSED_BYTES = 30_000  # what one instance's dataset weighs, apart from binary values
_FRAME_LIMIT = "--max-frame-bytes"


class WebSeries(Series):
    def __init__(self, connection: Connection, path: DicomPath, instances: list[Instance], details: Cache) -> None:
        self.instances = [
            Instance(each.dataset, functools.partial(self._header, each), each.known_texts) for each in instances
        ]
        self.key = (connection.identity, str(path))
        self._connection, self._path, self._details = connection, path, details
        self._only_uncompressed: set[str] = set()
        self._refused_with_500: set[str] = set()

    def frames(self, instance: Instance, indices: Sequence[int], uncompressed: bool = False) -> list[Frame]:
        pixels, limit = instance.size("Rows") * instance.size("Columns"), self._connection.policy.max_frame_pixels
        if pixels > limit:
            raise DicomError(
                f"Frames of instance {instance.uid} have {pixels:,} pixels; the limit is {limit:,} "
                "(--max-image-pixels). Store the slide in smaller tiles."
            )
        has_lasted = last_quick_try()
        frames = self._connection.retrying(lambda: self._negotiate_frames(instance, indices, uncompressed, has_lasted))
        if not frames:
            return self._frames_of_whole_instance(instance, indices)
        if depends_on_stored_form(frames[0]) and not instance.transfer_syntax:
            if self._is_native_422(instance):
                return self._frames_of_whole_instance(instance, indices)
        elif not needs_palette(instance):
            return frames
        return [frame._replace(instance=self._header(instance)) for frame in frames]

    def own_profile(self, instance: Instance) -> bytes | None:
        stated = instance.profile
        if isinstance(stated, bytes):
            return stated
        key = (self._connection.identity, self._url(instance), "profile")
        return self._details.get(key, lambda: self._fetch_profile(instance)) or None

    def positions(self, instance: Instance) -> Positions:
        url = self._url(instance)
        documents = fetch_documents(self._connection, f"{url}/metadata")
        found = positions_in_json(documents[0], instance) if documents else None
        return (
            positions_in_dataset(self._fetch_header(instance, PIXEL_GROUP).dataset, instance)
            if found is None
            else found
        )

    def frame_groups(self, instance: Instance) -> list[Dataset]:
        return values_of(self._fetch_header(instance, PIXEL_GROUP).dataset, "PerFrameFunctionalGroupsSequence")

    def _url(self, instance: Instance) -> str:
        if not is_uid(instance.uid):
            raise DicomError(f"The series has an instance whose SOPInstanceUID, {instance.uid[:80]!r}, is not a UID.")
        return f"{self._path}/instances/{instance.uid}"

    def _negotiate_frames(
        self, instance: Instance, indices: Sequence[int], uncompressed: bool, has_lasted: Callable[[], bool]
    ) -> list[Frame] | None:
        """As stored, else uncompressed; None if only the whole instance will do.

        Uncompressed frames are many times larger. A 500 may be a refusal or a passing fault, so it is taken for a
        refusal only once it has lasted, and each later request still asks once for the stored form.
        """
        counts_500 = functools.cache(lambda: instance.uid in self._refused_with_500 or has_lasted())

        def is_refusal(error: StoreError) -> bool:
            return error.status in _REFUSALS_OF_A_FORM or (error.status == 500 and counts_500())

        if not uncompressed and instance.uid not in self._only_uncompressed:
            try:
                frames = self._fetch_frames(instance, indices, "*")
                self._refused_with_500.discard(instance.uid)
                return frames
            except StoreError as error:
                if not is_refusal(error):
                    raise
                (self._refused_with_500 if error.status == 500 else self._only_uncompressed).add(instance.uid)
        try:
            return self._fetch_frames(instance, indices, uid.ExplicitVRLittleEndian)
        except StoreError as error:
            if (
                is_refusal(error)
                and "422" in instance.text("PhotometricInterpretation")
                and self._is_native_422(instance)
            ):
                return None
            self._refused_with_500.discard(instance.uid)  # the form was not the cause
            raise

    def _is_native_422(self, instance: Instance) -> bool:
        return is_native_422(instance if instance.transfer_syntax else self._header(instance))

    def _frames_of_whole_instance(self, instance: Instance, indices: Sequence[int]) -> list[Frame]:
        """Orthanc cuts uncompressed 4:2:2 into frames of three bytes a pixel, not two, or fails to."""

        def fetch() -> bytes:
            limit = self._connection.policy.max_metadata_bytes
            parts = self._connection.get(self._url(instance), _INSTANCE, lambda reply: _parts(reply, limit))
            try:
                return read_native_pixels(parts[0].data, limit)
            except DicomError, NetError:
                raise
            except Exception as error:  # pydicom's errors have no common base
                raise DicomError(f"The store's copy of instance {instance.uid} has no readable pixels.") from error

        pixels = self._details.get((self._connection.identity, self._url(instance), "pixels"), fetch)
        size = len(pixels) // instance.frame_count
        return [
            Frame(instance, index, pixels[index * size : (index + 1) * size], syntaxes.Codec.NATIVE)
            for index in indices
        ]

    def _fetch_frames(self, instance: Instance, indices: Sequence[int], syntax: str) -> list[Frame]:
        numbers = [index + 1 for index in indices]
        most = self._connection.policy.max_frame_bytes
        plausible = len(numbers) * (instance.size("Rows") * instance.size("Columns") * 6 + (1 << 16)) + (16 << 20)
        limit = min((plausible, "the most that such frames can take"), (len(numbers) * (most + 4096), _FRAME_LIMIT))
        url = f"{self._url(instance)}/frames/{','.join(map(str, numbers))}"
        parts = self._parts_at(url, syntax, *limit)
        fragmented = len(parts) > len(numbers)
        parts = _in_order(_join_fragments(parts) if fragmented else parts, numbers)
        if len(parts) != len(numbers):
            raise StoreError(
                f"The store sent {len(parts)} frames of instance {instance.uid} when asked for {len(numbers)}. "
                "Check that the instance was stored whole."
            )
        if (largest := max(len(part.data) for part in parts)) > most:
            raise ReplyTooLargeError(
                f"A frame of instance {instance.uid} has {largest:,} bytes; the limit is {most:,} ({_FRAME_LIMIT})."
            )
        labelled = {part.content_type: part for part in parts}
        codecs = {label: syntaxes.declared(part.transfer_syntax, part.media_type) for label, part in labelled.items()}
        return [
            Frame(instance, index, part.data, codecs[part.content_type], fragmented)
            for index, part in zip(indices, parts, strict=True)
        ]

    def _parts_at(self, url: str, syntax: str, limit: int, setting: str = METADATA_LIMIT) -> list[Part]:
        accept = {"Accept": _OCTETS + syntax}
        return self._connection.send_once("GET", url, accept, None, lambda reply: _parts(reply, limit, setting))

    def _fetch_profile(self, instance: Instance) -> bytes:
        """Stores leave large values out of the metadata, with or without a link that works."""
        if isinstance(link := instance.profile, BulkData):
            with contextlib.suppress(StoreError, UnapprovedStoreError, ValueError):
                address = Address.parse(urljoin(f"{self._path}/metadata", link.uri))
                if address.origin == self._connection.origin:
                    limit = self._connection.policy.max_metadata_bytes
                    (part,) = self._connection.retrying(
                        lambda: self._parts_at(address.url, "*", limit), is_patient=False
                    )
                    if part.data[36:40] == b"acsp":  # the signature of an ICC profile
                        return part.data
        stored = self._fetch_header(instance).profile
        return stored if isinstance(stored, bytes) else b""

    def _header(self, instance: Instance) -> Instance:
        key = (self._connection.identity, self._url(instance), "header")
        return self._details.get(key, lambda: self._fetch_header(instance))

    def _fetch_header(self, instance: Instance, stop_tag: int = PER_FRAME_GROUPS) -> Instance:
        def read(reply: Reply) -> Instance:
            chunks = reply.chunks(self._connection.policy.max_metadata_bytes, METADATA_LIMIT)
            return Instance(read_streamed_header(stream_first_part(chunks, reply.content_type), stop_tag))

        return self._connection.get(self._url(instance), _INSTANCE, read)


def cached_bytes(detail: bytes | Instance) -> int:
    profile = detail if isinstance(detail, bytes) else detail.profile
    return _PARSED_BYTES + (len(profile) if isinstance(profile, bytes) else 0)


def _parts(reply: Reply, limit: int, setting: str = METADATA_LIMIT) -> list[Part]:
    return split_parts(reply.read(limit, setting), reply.content_type)


def _join_fragments(parts: list[Part]) -> list[Part]:
    """Some stores send each fragment of a frame as a part. Only a frame's first begins like a codestream."""
    joined: list[Part] = []
    for part in parts:
        if joined and syntaxes.sniff(joined[-1].data) and not syntaxes.sniff(part.data):
            joined[-1] = joined[-1]._replace(data=joined[-1].data + part.data)
        else:
            joined.append(part)
    return joined


def _in_order(parts: list[Part], numbers: list[int]) -> list[Part]:
    """Parts that say which frame they are, as distinct numbers, are believed."""
    stated = {
        int(match[1]): part for part in parts if part.location and (match := _FRAME_LOCATION.search(part.location))
    }
    if len(stated) != len(parts):
        return parts
    return [stated[number] for number in numbers if number in stated]
