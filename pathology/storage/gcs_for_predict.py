"""Cloud Storage objects, fetched with a caller's token or anonymously, and never with the service's own identity.

So it shares no client with gcs.py, which reads the operator's own buckets by ranges.
"""

import io
import time
from collections.abc import Callable, Sequence
from typing import Any

import requests
import urllib3

from pathembed.net.session import new_session
from pathembed.pathology.errors import (
    DownloadCredentialsError,
    DownloadError,
    ImageError,
    ObjectPathError,
    UnapprovedBucketError,
)
from pathembed.pathology.storage.gcs_uri import ObjectPath

_RETRY_SECONDS = 4


class CloudStorage:
    def __init__(self, approved: Sequence[ObjectPath] | None, timeout: float, max_bytes: int) -> None:
        self._approved, self._timeout, self._max_bytes = approved, timeout, max_bytes
        self._adapters = new_session().adapters

    def download(self, path: ObjectPath, authorization: str | None, reserve: Callable[[int], object]) -> bytes:
        """`reserve` is told the most bytes that will arrive, before they do, and may wait."""
        from google.api_core.exceptions import GoogleAPICallError, GoogleAPIError
        from google.cloud.storage import exceptions, retry

        if not path.name:
            raise ObjectPathError(f"{path} names a bucket but no object. Write gs://BUCKET/OBJECT.")
        if self._approved is not None and not any(path.is_within(each) for each in self._approved):
            raise UnapprovedBucketError(
                f"{path} is not in this service's APPROVED_GCS_SOURCE_LIST. "
                "Use an approved bucket, or ask the operator to add it."
            )
        buffer = _BoundedBuffer(path, self._max_bytes, self._timeout, reserve)
        retries = retry.DEFAULT_RETRY.with_timeout(_RETRY_SECONDS).with_delay(initial=0.2)
        try:
            blob = self._client(authorization, buffer.expect).bucket(path.bucket).blob(path.name)
            blob.download_to_file(buffer, timeout=self._timeout, retry=retries)
        except GoogleAPICallError as error:
            if error.code in (401, 403):
                problem = "rejected the token for" if authorization else "needs a token for"
                raise DownloadCredentialsError(f"Cloud Storage {problem} {path}. Give a valid bearer token.") from error
            raise DownloadError(f"Cloud Storage answered HTTP {error.code} for {path}. Check the URI.") from error
        except (GoogleAPIError, exceptions.DataCorruption, OSError, urllib3.exceptions.HTTPError) as error:
            raise DownloadError(
                f"{path} could not be downloaded whole within {self._timeout:g} s ({type(error).__name__}). Try again."
            ) from error
        return buffer.getvalue()

    def close(self) -> None:
        for adapter in self._adapters.values():
            adapter.close()

    def _client(self, authorization: str | None, on_reply: Callable[..., None]) -> Any:
        from google.auth.credentials import AnonymousCredentials
        from google.cloud import storage

        def sign(request: requests.PreparedRequest) -> requests.PreparedRequest:
            request.headers.update({"Authorization": authorization} if authorization else {})
            return request

        session = new_session()
        session.adapters, session.auth = self._adapters, sign
        session.hooks["response"].append(on_reply)
        session.is_mtls = False  # type: ignore[attr-defined]  # the client expects google-auth's session
        return storage.Client(project=None, credentials=AnonymousCredentials(), _http=session)


class _BoundedBuffer(io.BytesIO):
    def __init__(self, path: ObjectPath, max_bytes: int, timeout: float, reserve: Callable[[int], object]) -> None:
        super().__init__()
        self._path, self._max_bytes, self._deadline = path, max_bytes, time.monotonic() + timeout
        self._reserve: Callable[[int], object] | None = reserve

    def expect(self, reply: requests.Response, **_: object) -> None:
        if reply.status_code != 200 or not self._reserve:
            return
        stated, began = reply.headers.get("Content-Length", ""), time.monotonic()
        is_known = stated.isdecimal() and "Content-Encoding" not in reply.headers
        self._reserve(min(int(stated), self._max_bytes) if is_known else self._max_bytes)
        self._reserve, self._deadline = None, self._deadline + time.monotonic() - began

    def write(self, data: Any) -> int:
        if self.tell() + len(data) > self._max_bytes:
            raise ImageError(
                f"{self._path} is over the limit of {self._max_bytes:,} bytes (--max-body-bytes). "
                "Crop it, or store it as DICOM."
            )
        if time.monotonic() > self._deadline:
            raise DownloadError(f"{self._path} did not arrive in time. Try again, or raise --store-timeout.")
        return super().write(data)
