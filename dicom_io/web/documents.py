"""Fetches a store's metadata and search replies, in bounded memory."""

import contextlib
import tempfile
import threading
from typing import Any

import orjson

from pathembed.net.connection import METADATA_LIMIT, Connection, Reply
from pathembed.net.errors import StoreError

_SMALL_DOCUMENT_BYTES = 2_000_000
_LARGE_DOCUMENTS = threading.Lock()  # they wait on disk: parsed, one weighs ten times its text


def fetch_documents(connection: Connection, url: str) -> list[dict[str, Any]]:
    """The datasets of a metadata or search reply, in the DICOM JSON model."""

    def read(reply: Reply) -> Any:
        with tempfile.SpooledTemporaryFile(_SMALL_DOCUMENT_BYTES) as body:
            for chunk in reply.chunks(connection.policy.max_metadata_bytes, METADATA_LIMIT):
                body.write(chunk)
            with _LARGE_DOCUMENTS if body.tell() > _SMALL_DOCUMENT_BYTES else contextlib.nullcontext():
                body.seek(0)
                # Some stores pass on text in the instance's own character set, which nothing that we rely on uses.
                return orjson.loads(body.read().decode("utf-8-sig", "replace") or "[]")

    with contextlib.suppress(orjson.JSONDecodeError):
        documents = connection.get(url, "application/dicom+json", read)
        if isinstance(documents, list) and all(isinstance(each, dict) for each in documents):
            return documents
    raise StoreError(f"{url.partition('?')[0]} did not answer with DICOM JSON. Check the store's DICOMweb root.")
