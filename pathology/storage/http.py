"""A file on a web server, read by ranges where the server allows."""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple
from urllib.parse import quote, unquote

from pathembed.net.address import Address
from pathembed.net.connection import Connection, Reply
from pathembed.net.errors import StoreCredentialsError, StoreError
from pathembed.net.policy import StorePolicy
from pathembed.net.session import Session, new_session
from pathembed.pathology.errors import SlideError
from pathembed.pathology.storage.paths import SAMPLED_BYTES, StoragePath
from pathembed.pathology.storage.temporary_copies import Spool, spooled

_START_BYTES = 1 << 16
_ANY_SIZE = 1 << 62
# What signs a link, and so differs from one day to the next: S3's, Cloud Storage's, Azure's and the usual others.
_SIGNATURE = re.compile(
    r"(?i)x-amz-.*|x-goog-.*|(aws|google)access(key)?id|signature|expires|policy|key-pair-id|(access_)?token"
    r"|sig|s[veptris]|sip|spr|srt|sk(oid|tid|[tesv])"
)
# A bucket that may not be listed refuses what it lacks, and these are looked for only in case they exist.
_ZARR_PROBES = re.compile(r".*\.zarr|\.z[a-z]+|zarr\.json|METADATA\.ome\.xml")


class _Facts(NamedTuple):
    size: int
    version: str
    has_ranges: bool
    start: bytes
    crc: int = 0  # of a file that came whole, whose server may give another date each time


@functools.cache
def _session() -> Session:
    return new_session()


@dataclass(frozen=True)
class HttpPath(StoragePath):
    address: Address
    policy: StorePolicy

    @classmethod
    def named(cls, url: str, policy: StorePolicy) -> HttpPath:
        try:
            address = Address.parse(url)
        except ValueError as error:
            raise SlideError(f"The URL cannot be used: {error}.") from error
        return cls(replace(address, path=address.path.rstrip("/")), policy)

    def __str__(self) -> str:
        """A query may hold secrets, and may be all that tells two files apart, so it shows as a hash."""
        telling = self.address.query.split("&")
        if self.suffix:  # where the path names no file, even a token may be what does
            telling = [each for each in telling if not _SIGNATURE.fullmatch(each.partition("=")[0])]
        return str(self.address) + f"#{hashlib.sha256(repr(telling).encode()).hexdigest()[:8]}" * any(telling)

    @property
    def name(self) -> str:
        return unquote(self.address.path.rpartition("/")[2])

    @property
    def parent(self) -> StoragePath:
        return replace(self, address=replace(self.address, path=self.address.path.rpartition("/")[0]))

    def __truediv__(self, name: str) -> StoragePath:
        return replace(self, address=replace(self.address, path=f"{self.address.path}/{quote(name)}"))

    def is_file(self) -> bool:
        return self._facts is not None

    def is_folder(self) -> bool:
        """HTTP has no way to list one."""
        return False

    def entries(self) -> list[StoragePath]:
        return []

    @property
    def size(self) -> int:
        return self._known.size

    def fingerprint(self, most_bytes: int = SAMPLED_BYTES) -> str:
        facts = self._known
        if not facts.version:
            return super().fingerprint(min(most_bytes, 1 << 20))
        return f"{facts.size}:{facts.version}:{hashlib.sha256(facts.start).hexdigest()}"

    def _read(self, start: int, stop: int) -> bytes:
        facts = self._known

        def read(reply: Reply) -> bytes:
            if _range(reply) != (start, facts.size) or _version(reply) != facts.version:
                raise self._changed()
            return reply.read(stop - start)

        def download_again(reply: Reply) -> Spool:
            if (whole := self._download(reply)).crc != facts.crc:
                raise self._changed()
            return whole

        if stop <= len(facts.start):
            return facts.start[start:stop]
        if facts.has_ranges:
            return self._get(f"bytes={start}-{stop - 1}", read)
        return spooled(self, facts, lambda: self._get("bytes=0-", download_again)).read(start, stop)

    def _download(self, reply: Reply) -> Spool:
        def pieces() -> Iterator[bytes]:
            for piece in reply.chunks(_ANY_SIZE):
                reply.allow(self.policy.timeout)
                yield piece

        return Spool(pieces())

    @property
    def _known(self) -> _Facts:
        if not self._facts:
            raise SlideError(f"{self} does not exist.")
        return self._facts

    @functools.cached_property
    def _facts(self) -> _Facts | None:
        """By a GET, since a signed link allows no HEAD."""

        def read(reply: Reply) -> _Facts:
            if part := _range(reply):
                return _Facts(part[1], _version(reply), True, reply.read(_START_BYTES))
            whole = self._download(reply)
            facts = _Facts(whole.size, _version(reply), False, whole.read(0, _START_BYTES), whole.crc)
            spooled(self, facts, lambda: whole)
            return facts

        try:
            return self._get(f"bytes=0-{_START_BYTES - 1}", read)
        except StoreError as error:
            if error.status not in (404, 410, 416) and not (error.status == 403 and _ZARR_PROBES.fullmatch(self.name)):
                raise
            return _Facts(0, "", True, b"") if error.status == 416 else None

    def _get[T](self, span: str, read: Callable[[Reply], T]) -> T:
        connection = Connection(_session(), self.policy, self.address, None)
        try:
            return connection.send("GET", self.address.url, {"Range": span, "Accept-Encoding": "identity"}, None, read)
        except StoreCredentialsError as error:
            raise StoreCredentialsError(
                f"{self} was refused (HTTP {error.status}). Give a signed link, or https://USER:PASSWORD@HOST/PATH.",
                error.status,
            ) from error


def _range(reply: Reply) -> tuple[int, int] | None:
    """Where a partial reply starts, and the size of the whole."""
    match = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", reply.headers.get("Content-Range", "").strip())
    return (int(match[1]), int(match[2])) if match and reply.status == 206 else None


def _version(reply: Reply) -> str:
    return reply.headers.get("ETag") or reply.headers.get("Last-Modified") or ""
