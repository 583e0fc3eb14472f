"""HTTP to stores: kept connections, bounded retries, and credentials that stay with their origin."""

import contextlib
import hashlib
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar
from urllib.parse import urljoin

import requests
import urllib3

from dicom_io.address import Address, HostList, is_approved
from dicom_io.errors import ReplyTooLargeError, StoreCredentialsError, StoreError, UnapprovedStoreError
from dicom_io.forbidden import require_permitted

T = TypeVar("T")
Body = bytes | Path | None

_PAUSES = (0.1, 0.4, 1.5)  # seconds before each further try
_LONGEST_PAUSE = 5.0
PASSING_STATUSES = {408, 429, 500, 502, 503, 504}
_REDIRECTS = {301, 302, 303, 307, 308}
_MAX_REDIRECTS = 5
_READ_BYTES = 1 << 20
METADATA_LIMIT = "--max-metadata-bytes"


@dataclass(frozen=True)
class StorePolicy:
    timeout: float = 30.0  # seconds for one whole reply
    approved: Sequence[Address] | None = None
    hosts: HostList | None = None
    max_metadata_bytes: int = 256_000_000
    max_frame_bytes: int = 400_000_000
    max_frame_pixels: int = 100_000_000

    def require_allowed(self, address: Address) -> None:
        require_permitted(address.host_and_port[0])
        if self.hosts:
            self.hosts.require(*address.host_and_port)
        if not is_approved(address, self.approved):
            raise UnapprovedStoreError(
                f"{_short(address)} is not in this service's APPROVED_DICOM_STORE_SOURCE_LIST. "
                "Use an approved store, or ask the operator to add it."
            )


def bearer(token: str | None) -> str | None:
    """The Authorization header for a token, however it was pasted."""
    token = re.sub(r"(?i)^bearer\s+", "", (token or "").strip())
    if token and not re.fullmatch(r"[!-~]+", token):
        raise StoreCredentialsError("The bearer token has a space or a character outside ASCII. Send it unchanged.")
    return f"Bearer {token}" if token else None


class Reply:
    def __init__(self, response: requests.Response, address: Address, deadline: float) -> None:
        self.status = response.status_code
        self.headers: Mapping[str, str] = response.headers
        self.content_type = response.headers.get("Content-Type", "")
        self._raw, self._address, self._deadline = response.raw, address, deadline

    def chunks(self, max_bytes: int, setting: str = "") -> Iterator[bytes]:
        """`setting` is the flag that the limit comes from."""
        total = 0
        while chunk := self._read_in_time():
            if (total := total + len(chunk)) > max_bytes:
                raise ReplyTooLargeError(
                    f"The reply from {_short(self._address)} is over the limit of {max_bytes:,} bytes"
                    + (f" ({setting})." if setting else ".")
                )
            yield chunk

    def allow(self, seconds: float) -> None:
        """Counts the time from now, for a long download that is making progress."""
        self._deadline = time.monotonic() + seconds

    def _read_in_time(self) -> bytes:
        if (seconds := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError
        if connection := getattr(self._raw.connection, "reply_socket", None):
            with contextlib.suppress(OSError):  # closed, at the reply's end
                connection.settimeout(seconds)
        return bytes(self._raw.read1(_READ_BYTES, decode_content=True) or b"")

    def read(self, max_bytes: int, setting: str = "") -> bytes:
        return b"".join(self.chunks(max_bytes, setting))


class Connection:
    """One caller's access to one store."""

    def __init__(
        self, session: requests.Session, policy: StorePolicy, root: Address, authorization: str | None
    ) -> None:
        authorization = authorization or root.basic_authorization
        self.policy, self.origin = policy, root.origin
        self.identity = hashlib.sha256((authorization or "").encode()).digest()  # for the keys of caches
        self._session, self._authorization = session, authorization

    def get(self, url: str, accept: str, read: Callable[[Reply], T]) -> T:
        return self.send("GET", url, {"Accept": accept}, None, read)

    def send(self, method: str, url: str, headers: Mapping[str, str], body: Body, read: Callable[[Reply], T]) -> T:
        """What `read` makes of a successful reply. Passing faults are tried again, time-outs are not."""
        address, pauses = _parse(url), iter(_PAUSES)
        while True:
            asked_pause = 0.0
            try:
                with self._open(method, address, headers, body) as reply:
                    if 200 <= reply.status < 300:
                        return read(reply)
                    if len(reply.headers.get("Content-Length", "unknown")) < 5:
                        with contextlib.suppress(StoreError):
                            reply.read(1 << 16)  # frees the connection for the next request
                    failure = self._refusal(address, reply.status)
                    if reply.status not in PASSING_STATUSES:
                        raise failure
                    if re.fullmatch(r"[0-9]{1,9}", wait := reply.headers.get("Retry-After", "")):
                        asked_pause = min(float(wait), _LONGEST_PAUSE)
            except (requests.Timeout, urllib3.exceptions.TimeoutError, TimeoutError) as error:
                raise StoreError(
                    f"{_short(address)} did not answer in full within {self.policy.timeout:g} s. "
                    "Check the store, or raise --store-timeout."
                ) from error
            except requests.exceptions.SSLError as error:
                raise StoreError(
                    f"No trusted TLS connection to {address.origin} could be made. For a private certificate "
                    "authority, set REQUESTS_CA_BUNDLE where pathembed runs."
                ) from error
            except (OSError, urllib3.exceptions.HTTPError) as error:
                failure = StoreError(
                    f"The connection to {address.origin} failed or broke off ({type(error).__name__}). "
                    "Check the address, and that the store is running."
                )
            if (pause := next(pauses, None)) is None:
                raise failure
            time.sleep(max(pause, asked_pause))

    @contextlib.contextmanager
    def _open(self, method: str, address: Address, extra: Mapping[str, str], body: Body) -> Iterator[Reply]:
        deadline = time.monotonic() + self.policy.timeout
        for _ in range(_MAX_REDIRECTS + 1):
            self.policy.require_allowed(address)
            headers = dict(extra)
            if self._authorization and address.origin == self.origin:
                headers["Authorization"] = self._authorization
            timeout = max(deadline - time.monotonic(), 0.001)
            with (
                body.open("rb") if isinstance(body, Path) else contextlib.nullcontext(body) as data,
                self._session.request(
                    method, address.url, data=data, headers=headers, stream=True, timeout=timeout
                ) as response,
            ):
                redirects = _REDIRECTS if method == "GET" else (307, 308)  # the others would turn it into a GET
                if response.status_code not in redirects or "Location" not in response.headers:
                    yield Reply(response, address, deadline)
                    return
                address = _parse(response.headers["Location"], base=address.url)
        raise StoreError(f"{self.origin} redirected more than {_MAX_REDIRECTS} times. Use the store's final address.")

    def _refusal(self, address: Address, status: int) -> StoreError:
        if status in (401, 403):
            problem = "rejected the credentials" if self._authorization else "needs credentials"
            return StoreCredentialsError(
                f"{address.origin} {problem} (HTTP {status}). Give a valid bearer token.", status
            )
        return StoreError(f"{_short(address)} answered HTTP {status}. Check the link, and the store's log.", status)


def _parse(url: str, base: str = "") -> Address:
    try:
        return Address.parse(urljoin(base, url))
    except ValueError as error:
        raise StoreError(f"The store named an address that cannot be used: {error}.") from error


def _short(address: Address) -> str:
    """For a message: without a long list of frames, or the id of a FHIR Patient."""
    return re.sub(r"(/frames/\d+,|/Patient/).*", r"\1...", str(address))
