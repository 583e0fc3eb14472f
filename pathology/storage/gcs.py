"""A Cloud Storage bucket that the operator named, read with this machine's own identity."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

import urllib3

from pathembed.net.cloud_storage import operators_storage_client
from pathembed.net.connection import PASSING_STATUSES, retry_after
from pathembed.net.errors import StoreDownError, StoreError
from pathembed.pathology.digest import digest
from pathembed.pathology.errors import SlideError
from pathembed.pathology.storage.buckets import Bucket, Stored


@functools.cache
def _client(emulator: str | None) -> Any:
    """The client reads that variable when it is made."""
    return operators_storage_client()


class GoogleBucket(Bucket):
    def __str__(self) -> str:
        return f"gs://{self.name}"

    def find(self, key: str) -> Stored | None:
        with self._using(key) as (bucket, once):
            blob = bucket.get_blob(key, **once)
            return _stored(blob) if blob else None

    def list(self, prefix: str, is_deep: bool) -> Iterator[Stored]:
        with self._using(prefix) as (bucket, once):
            for page in bucket.list_blobs(prefix=prefix, delimiter=None if is_deep else "/", **once).pages:
                yield from map(_stored, page)
                yield from map(Stored, page.prefixes)

    def read(self, stored: Stored, start: int, stop: int) -> bytes:
        with self._using(stored.key) as (bucket, once):
            options = {"if_generation_match": stored.version or None, "checksum": None, "raw_download": True}
            return bytes(bucket.blob(stored.key).download_as_bytes(start=start, end=stop - 1, **options, **once))

    @contextlib.contextmanager
    def _using(self, key: str) -> Iterator[tuple[Any, dict[str, Any]]]:
        from google.api_core.exceptions import GoogleAPIError
        from google.auth.exceptions import GoogleAuthError, TransportError

        if not (payer := os.environ.get("GOOGLE_CLOUD_PROJECT")) and self.requester_pays:
            raise SlideError("--requester-pays needs a project to bill. Set GOOGLE_CLOUD_PROJECT.")
        try:
            client = _client(os.environ.get("STORAGE_EMULATOR_HOST"))
            once = {"timeout": self.timeout, "retry": None}
            yield client.bucket(self.name, payer if self.requester_pays else None), once
        except (GoogleAPIError, GoogleAuthError, OSError, urllib3.exceptions.HTTPError) as error:
            status = int(code) if isinstance(code := getattr(error, "code", None), int) else None
            if status in PASSING_STATUSES or isinstance(error, TransportError | OSError | urllib3.exceptions.HTTPError):
                asked = retry_after(getattr(getattr(error, "response", None), "headers", {}))
                problem = f"{self}/{key} cannot be read ({type(error).__name__}). Check the network, or try later."
                raise StoreDownError(problem, status, asked) from error
            remedy = "Check the name, and for a private bucket run `gcloud auth application-default login`."
            if "requester pays" in str(error).lower():
                remedy = "The bucket bills its readers. To accept that, add --requester-pays."
            elif status == 412:
                remedy = "It changed while it was read. Run again."
            raise StoreError(f"{self}/{key} cannot be read ({type(error).__name__}). {remedy}") from error


def _stored(blob: Any) -> Stored:
    return Stored(blob.name, blob.size or 0, blob.generation or "", digest(blob.size, blob.crc32c or blob.generation))
