"""What a DICOMweb client accepts, and the multipart bodies that it gets."""

import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from http import HTTPStatus

import flask
from pydicom.uid import ExplicitVRLittleEndian
from werkzeug.exceptions import NotAcceptable

DICOM, OCTETS, DICOM_JSON = "application/dicom", "application/octet-stream", "application/dicom+json"

Part = tuple[Mapping[str, str], Iterable[bytes]]  # headers, and content


def require_json() -> None:
    if not any(_covers(kind, DICOM_JSON) or kind == "application/json" for kind, _ in _accepted()):
        raise NotAcceptable(f"This is given as {DICOM_JSON} only.")


def wants_multipart(part_type: str, may_be_single: bool) -> bool:
    for kind, parameters in _accepted():
        if parameters.get("transfer-syntax", "*") in ("*", ExplicitVRLittleEndian):
            if _covers(kind, "multipart/related") and _covers(parameters.get("type", "*/*"), part_type):
                return True
            if may_be_single and _covers(kind, part_type):
                return False
    raise NotAcceptable(f'This is given as multipart/related; type="{part_type}", in Explicit VR Little Endian only.')


def multipart(part_type: str, parts: Iterable[Part], status: int = HTTPStatus.OK) -> flask.Response:
    """Streamed. If a part fails, the connection is broken off, so the body cannot pass for whole."""
    boundary = uuid.uuid4().hex

    def body() -> Iterator[bytes]:
        for headers, content in parts:
            lines = {"Content-Type": f"{part_type}; transfer-syntax={ExplicitVRLittleEndian}", **headers}
            head = "".join(f"{name}: {value}\r\n" for name, value in lines.items())
            yield f"--{boundary}\r\n{head}\r\n".encode()
            yield from content
            yield b"\r\n"
        yield f"--{boundary}--\r\n".encode()

    return flask.Response(body(), status, content_type=f'multipart/related; type="{part_type}"; boundary={boundary}')


def _accepted() -> list[tuple[str, dict[str, str]]]:
    """Best first. Werkzeug's parser drops an unquoted type=application/dicom, which many clients send."""
    entries = []
    for entry in (flask.request.args.get("accept") or flask.request.headers.get("Accept") or "*/*").lower().split(","):
        kind, *rest = (each.strip() for each in entry.replace('"', "").split(";"))
        parameters = {name.strip(): value.strip() for name, _, value in (each.partition("=") for each in rest)}
        if quality := float(stated) if re.fullmatch(r"[01]?\.?[0-9]+", stated := parameters.get("q", "1")) else 1:
            entries.append((quality, kind, parameters))
    return [(kind, parameters) for _, kind, parameters in sorted(entries, key=lambda each: -each[0])]


def _covers(pattern: str, media_type: str) -> bool:
    return pattern in (media_type, "*/*", f"{media_type.partition('/')[0]}/*")
