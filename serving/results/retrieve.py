"""WADO-RS replies (PS3.18 section 10.4), made one instance at a time."""

import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from http import HTTPStatus

import flask
import orjson
import pydicom
from werkzeug.exceptions import BadRequest, NotFound, RequestedRangeNotSatisfiable

from pathembed.dicom_io.web.json_writer import binary_values, to_document
from pathembed.serving.process.slow_clients import PIECE_BYTES
from pathembed.serving.results import content_negotiation
from pathembed.serving.results.stored_instances import Held
from pathembed.serving.results.urls import resource_url
from pathembed.serving.web.admission import Budget

_COPIES_IN_PARSING = 4


@dataclass(frozen=True)
class Retrieval:
    found: list[Held]
    root: str  # the archive's URL
    memory: Budget
    has_left: Callable[[], bool]

    def instances(self, is_one: bool) -> flask.Response:
        if not content_negotiation.wants_multipart(content_negotiation.DICOM, is_one):
            return flask.Response(_read(self.found[0]), content_type=content_negotiation.DICOM)
        return content_negotiation.multipart(
            content_negotiation.DICOM, (({"Content-Location": self._url(each)}, _read(each)) for each in self.found)
        )

    def metadata(self) -> flask.Response:
        content_negotiation.require_json()

        def body() -> Iterator[bytes]:
            for index, each in enumerate(self.found):
                with self._parsed(each) as dataset:
                    document = to_document(dataset, f"{self._url(each)}/bulkdata/".__add__)
                    document["00083002"] = {"vr": "UI", "Value": [dataset.file_meta.TransferSyntaxUID]}
                yield (b"," if index else b"[") + orjson.dumps(document, option=orjson.OPT_SORT_KEYS)
            yield b"]"

        return flask.Response(body(), content_type=content_negotiation.DICOM_JSON)

    def all_bulk_data(self) -> flask.Response:
        content_negotiation.wants_multipart(content_negotiation.OCTETS, False)

        def parts() -> Iterator[content_negotiation.Part]:
            for each in self.found:
                with self._parsed(each) as dataset:
                    for place, value in binary_values(dataset):
                        yield {"Content-Location": f"{self._url(each)}/bulkdata/{place}"}, [value]

        return content_negotiation.multipart(content_negotiation.OCTETS, parts())

    def bulk_value(self, place: str) -> flask.Response:
        is_multipart = content_negotiation.wants_multipart(content_negotiation.OCTETS, True)
        with self._parsed(self.found[0]) as dataset:
            if not (value := dict(binary_values(dataset, place.upper())).get(place.upper())):
                raise NotFound("The instance has no binary value there. Take the URI from its metadata.")
        headers, status = {}, HTTPStatus.OK
        if asked := flask.request.range:
            if not (span := asked.range_for_length(len(value))):
                raise RequestedRangeNotSatisfiable(len(value))
            headers["Content-Range"] = f"bytes {span[0]}-{span[1] - 1}/{len(value)}"
            value, status = value[span[0] : span[1]], HTTPStatus.PARTIAL_CONTENT
        if is_multipart:
            return content_negotiation.multipart(content_negotiation.OCTETS, [(headers, [value])], status)
        return flask.Response(value, status, headers, content_type=content_negotiation.OCTETS)

    def frames(self, numbers: str) -> flask.Response:
        """Of a Segmentation, as viewers fetch it: a byte a pixel."""
        content_negotiation.wants_multipart(content_negotiation.OCTETS, False)
        if not re.fullmatch(r"[0-9]{1,9}(,[0-9]{1,9})*", numbers):
            raise BadRequest("Frames are given by their numbers from 1, with commas between.")
        wanted, url = [int(each) for each in numbers.split(",")], self._url(self.found[0])
        with self._parsed(self.found[0]) as dataset:
            if max(wanted) > (count := dataset.get("NumberOfFrames", 0)) or not min(wanted):
                raise NotFound(f"The instance has {count} frames, which count from 1.")
            pixels, size = dataset.PixelData, dataset.Rows * dataset.Columns
        parts = (({"Content-Location": f"{url}/frames/{n}"}, [pixels[(n - 1) * size : n * size]]) for n in wanted)
        return content_negotiation.multipart(content_negotiation.OCTETS, parts)

    @contextlib.contextmanager
    def _parsed(self, held: Held) -> Iterator[pydicom.FileDataset]:
        with self.memory.claim(_COPIES_IN_PARSING * held.file.stat().st_size, self.has_left):
            yield pydicom.dcmread(held.file)

    def _url(self, held: Held) -> str:
        return resource_url(self.root, held.uids)


def _read(held: Held) -> Iterator[bytes]:
    with held.file.open("rb") as file:
        while piece := file.read(PIECE_BYTES):
            yield piece
