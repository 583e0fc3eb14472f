"""An S3 bucket that the operator named, read with this machine's AWS credentials, or with none."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

from requests.structures import CaseInsensitiveDict

from pathembed.net.connection import PASSING_STATUSES, retry_after
from pathembed.net.errors import StoreDownError, StoreError
from pathembed.pathology.digest import digest
from pathembed.pathology.errors import SlideError
from pathembed.pathology.storage.buckets import Bucket, Stored


@functools.cache
def _client(timeout: float, settings: tuple[tuple[str, str], ...]) -> Any:
    """The client reads its settings from the environment when it is made."""
    import botocore.config
    import botocore.session

    session = botocore.session.get_session()
    config = botocore.config.Config(
        signature_version=None if session.get_credentials() else botocore.UNSIGNED,
        connect_timeout=timeout,
        read_timeout=timeout,
        max_pool_connections=32,
        retries={"mode": "standard", "total_max_attempts": 1},
    )
    return session.create_client("s3", config=config)


class S3Bucket(Bucket):
    def __str__(self) -> str:
        return f"s3://{self.name}"

    def find(self, key: str) -> Stored | None:
        try:
            with self._using(key) as (client, common):
                reply = client.head_object(Key=key, **common)
        except StoreError as error:
            if error.status != 404:
                raise
            return None
        return _stored(key, reply["ContentLength"], reply)

    def list(self, prefix: str, is_deep: bool) -> Iterator[Stored]:
        with self._using(prefix) as (client, common):
            depth = {} if is_deep else {"Delimiter": "/"}
            for page in client.get_paginator("list_objects_v2").paginate(Prefix=prefix, **depth, **common):
                yield from (_stored(each["Key"], each["Size"], each) for each in page.get("Contents", ()))
                yield from (Stored(each["Prefix"]) for each in page.get("CommonPrefixes", ()))

    def read(self, stored: Stored, start: int, stop: int) -> bytes:
        with self._using(stored.key) as (client, common):
            unchanged = {"IfMatch": stored.version} if stored.version else {}
            reply = client.get_object(Key=stored.key, Range=f"bytes={start}-{stop - 1}", **unchanged, **common)
            return bytes(reply["Body"].read())

    @contextlib.contextmanager
    def _using(self, key: str) -> Iterator[tuple[Any, dict[str, str]]]:
        try:
            from botocore.exceptions import (
                BotoCoreError,
                ClientError,
                ConnectionError,
                HTTPClientError,
                IncompleteReadError,
            )
        except ImportError as error:
            raise SlideError(
                "s3:// needs an extra. In the checkout, run: .venv/bin/pip install -e '.[s3]'. "
                "Or copy the slides to disk."
            ) from error
        settings = tuple(sorted(each for each in os.environ.items() if each[0].startswith("AWS_")))
        try:
            payer = {"RequestPayer": "requester"} if self.requester_pays else {}
            yield _client(self.timeout, settings), {"Bucket": self.name} | payer
        except (ConnectionError, HTTPClientError, IncompleteReadError) as error:
            raise StoreDownError(f"{self}/{key} cannot be read: {error}") from error
        except BotoCoreError as error:
            raise StoreError(f"{self}/{key} cannot be read: {error}") from error
        except ClientError as error:
            status = error.response["ResponseMetadata"]["HTTPStatusCode"]
            if status in PASSING_STATUSES:
                asked = retry_after(CaseInsensitiveDict(error.response["ResponseMetadata"].get("HTTPHeaders")))
                raise StoreDownError(
                    f"{self}/{key} cannot be read (HTTP {status}). Try later.", status, asked
                ) from error
            remedies = {
                403: "Check your AWS credentials. If the bucket bills its readers, add --requester-pays.",
                412: "It changed while it was read. Run again.",
            }
            remedy = remedies.get(status, "Check the name.")
            raise StoreError(f"{self}/{key} cannot be read (HTTP {status}). {remedy}", status) from error


def _stored(key: str, size: int, facts: dict[str, Any]) -> Stored:
    return Stored(key, size, facts.get("ETag", ""), digest(size, facts.get("ETag") or str(facts.get("LastModified"))))
