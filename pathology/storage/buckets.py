"""An object or a prefix in a bucket."""

import abc
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pathembed.net.retries import retrying
from pathembed.pathology.errors import SlideError
from pathembed.pathology.storage.paths import SAMPLED_BYTES, StoragePath


class Stored(NamedTuple):
    key: str  # a prefix ends with a slash
    size: int = 0
    version: str | int = ""  # what a read must still find
    fingerprint: str = ""


@dataclass(frozen=True)
class Bucket(abc.ABC):
    """It tries each thing once, and raises StoreDownError if another try may help."""

    name: str
    timeout: float
    retry_seconds: float
    requester_pays: bool

    @abc.abstractmethod
    def find(self, key: str) -> Stored | None: ...

    @abc.abstractmethod
    def list(self, prefix: str, is_deep: bool) -> Iterator[Stored]:
        """The objects under a prefix; unless `is_deep`, those further down only as their prefixes."""

    @abc.abstractmethod
    def read(self, stored: Stored, start: int, stop: int) -> bytes: ...


@dataclass(frozen=True)
class BucketPath(StoragePath):
    bucket: Bucket
    key: str  # without a slash at its end
    listed: Stored | None = field(default=None, compare=False)  # saves a request

    def __str__(self) -> str:
        return f"{self.bucket}/{self.key}" if self.key else str(self.bucket)

    @property
    def parent(self) -> StoragePath:
        return BucketPath(self.bucket, self.key.rpartition("/")[0])

    def __truediv__(self, name: str) -> StoragePath:
        return BucketPath(self.bucket, self._prefix + name)

    def is_file(self) -> bool:
        return self._stored is not None

    def is_folder(self) -> bool:
        """Some tools mark a folder with an empty object of its name."""
        if self.listed and self.listed.key.endswith("/"):
            return True
        if self._stored and self._stored.size:
            return False
        return self._retrying(lambda: any(self.bucket.list(self._prefix, is_deep=False)))

    def entries(self) -> list[StoragePath]:
        return sorted(dict.fromkeys(self._listing(is_deep=False)), key=str)

    def files(self) -> Iterator[StoragePath]:
        return self._listing(is_deep=True) if self.is_folder() else iter([self])

    @property
    def size(self) -> int:
        return self._known.size

    def fingerprint(self, most_bytes: int = SAMPLED_BYTES) -> str:
        return self._known.fingerprint

    def _read(self, start: int, stop: int) -> bytes:
        data = self._retrying(functools.partial(self.bucket.read, self._known, start, stop))
        return data[start:stop] if len(data) == self.size else data  # from a server that ignores ranges

    def _listing(self, is_deep: bool) -> Iterator[StoragePath]:
        for each in self._retrying(lambda: list(self.bucket.list(self._prefix, is_deep))):
            if each.key != self._prefix and not (is_deep and each.key.endswith("/")):
                yield BucketPath(self.bucket, each.key.removesuffix("/"), each)

    def _retrying[T](self, attempt: Callable[[], T]) -> T:
        return retrying(attempt, str(self.bucket), self.bucket.retry_seconds)

    @property
    def _prefix(self) -> str:
        return f"{self.key}/" if self.key else ""

    @property
    def _known(self) -> Stored:
        if not self._stored:
            raise SlideError(f"{self} does not exist.")
        return self._stored

    @functools.cached_property
    def _stored(self) -> Stored | None:
        if self.listed:
            return None if self.listed.key.endswith("/") else self.listed
        return self._retrying(lambda: self.bucket.find(self.key)) if self.key else None
