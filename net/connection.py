"""HTTP to stores: replies bounded in size and time, and credentials that stay with their origin."""

import contextlib
import email.utils
import hashlib
import io
import re
import ssl
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO
from urllib.parse import urljoin

import requests
import urllib3

from pathembed.net.address import Address
from pathembed.net.credentials import Authorization, RenewableToken
from pathembed.net.errors import (
    ReplyTooLargeError,
    StoreCredentialsError,
    StoreDownError,
    StoreError,
    StoreTimeoutError,
)
from pathembed.net.policy import StorePolicy, shown_address
from pathembed.net.retries import retrying
from pathembed.net.session import Session

Body = bytes | Path | None

PASSING_STATUSES = {408, 429, 500, 502, 503, 504}
_REDIRECTS = {301, 302, 303, 307, 308}
_MAX_REDIRECTS = 5
_MAX_RENEWALS = 3
_NETWORK_ERRORS = OSError, urllib3.exceptions.HTTPError
_READ_BYTES = 1 << 20
METADATA_LIMIT = "--max-metadata-bytes"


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
                    f"The reply from {shown_address(self._address)} is over the limit of {max_bytes:,} bytes"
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

    def __init__(self, session: Session, policy: StorePolicy, root: Address, authorization: Authorization) -> None:
        self.policy, self.origin = policy, root.origin
        self._session, self._authorization, self._basic = session, authorization, root.basic_authorization
        stated = authorization or self._basic or ""
        self.identity = hashlib.sha256(stated.encode()).digest() if isinstance(stated, str) else stated  # keys caches

    def get[T](self, url: str, accept: str, read: Callable[[Reply], T]) -> T:
        return self.send("GET", url, {"Accept": accept}, None, read)

    def send[T](self, method: str, url: str, headers: Mapping[str, str], body: Body, read: Callable[[Reply], T]) -> T:
        """What `read` makes of a successful reply."""
        return self.retrying(lambda: self.send_once(method, url, headers, body, read))

    def retrying[T](self, attempt: Callable[[], T], is_patient: bool = True) -> T:
        patience = self.policy.retry_seconds if is_patient else 0
        return retrying(attempt, self.origin, patience, self._session.cancellation.sleep)

    def send_once[T](
        self, method: str, url: str, headers: Mapping[str, str], body: Body, read: Callable[[Reply], T]
    ) -> T:
        """But for a token that has expired, which is renewed."""
        address, header, renewals = _parse(url), self._header(), 0
        while True:
            try:
                return self._exchange(method, address, headers, header, body, read)
            except StoreCredentialsError as refusal:
                rejected, renewals = header, renewals + 1
                if refusal.status != 401 or renewals > _MAX_RENEWALS or (header := self._header(rejected)) == rejected:
                    raise

    def _header(self, rejected: str | None = None) -> str | None:
        given = self._authorization
        return (given.header(rejected) if isinstance(given, RenewableToken) else given) or self._basic

    def _exchange[T](
        self,
        method: str,
        address: Address,
        headers: Mapping[str, str],
        authorization: str | None,
        body: Body,
        read: Callable[[Reply], T],
    ) -> T:
        try:
            with self._open(method, address, headers, authorization, body) as reply:
                if 200 <= reply.status < 300:
                    result = read(reply)
                    if method == "GET":  # a reply of no stated length that we cut off looks whole
                        self._session.cancellation.check()
                    return result
                if len(reply.headers.get("Content-Length", "unknown")) < 5:
                    with contextlib.suppress(StoreError):
                        reply.read(1 << 16)  # frees the connection for the next request
                raise _refusal(address, reply, bool(authorization))
        except _NETWORK_ERRORS as error:
            self._session.cancellation.check()
            raise _breakdown(address, error, self.policy.timeout) from error

    @contextlib.contextmanager
    def _open(
        self, method: str, address: Address, extra: Mapping[str, str], authorization: str | None, body: Body
    ) -> Iterator[Reply]:
        deadline = time.monotonic() + self.policy.timeout
        for _ in range(_MAX_REDIRECTS + 1):
            self._session.cancellation.check()
            self.policy.require_allowed(address)
            headers = dict(extra)
            if authorization and address.origin == self.origin:
                headers["Authorization"] = authorization
            timeout = max(deadline - time.monotonic(), 0.001)
            with (
                _as_file(body) as data,
                self._session.request(
                    method, address.url, data=data, headers=headers, stream=True, timeout=timeout
                ) as response,
            ):
                if body:
                    deadline = time.monotonic() + self.policy.timeout
                redirects = _REDIRECTS if method == "GET" else (307, 308)  # the others would turn it into a GET
                if response.status_code not in redirects or "Location" not in response.headers:
                    yield Reply(response, address, deadline)
                    return
                address = _parse(response.headers["Location"], base=address.url)
        raise StoreError(f"{self.origin} redirected more than {_MAX_REDIRECTS} times. Use the store's final address.")


def _as_file(body: Body) -> contextlib.AbstractContextManager[IO[bytes] | None]:
    """A file is sent in pieces, and the time-out then holds for each piece instead of for the whole."""
    return body.open("rb") if isinstance(body, Path) else io.BytesIO(body) if body else contextlib.nullcontext()


def _refusal(address: Address, reply: Reply, had_credentials: bool) -> StoreError:
    if (status := reply.status) in (401, 403):
        problem = "rejected the credentials" if had_credentials else "needs credentials"
        return StoreCredentialsError(f"{address.origin} {problem} (HTTP {status}). Give a valid bearer token.", status)
    asked = retry_after(reply.headers) if status in PASSING_STATUSES else 0
    remedy = "Check its quota, or try later." if status == 429 else "Check the link, and the store's log."
    message = (
        f"{shown_address(address)} answered HTTP {status}{f', and asked for {asked:.0f} s' * bool(asked)}. {remedy}"
    )
    return StoreDownError(message, status, asked) if status in PASSING_STATUSES else StoreError(message, status)


def retry_after(headers: Mapping[str, str]) -> float:
    """In seconds, whether it is stated so or as a date."""
    stated = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]*)?", stated):
        return float(stated)
    with contextlib.suppress(ValueError, OverflowError):
        # Against the store's own clock, which may be set wrongly.
        then, now = (email.utils.parsedate_tz(each) for each in (stated, headers.get("Date", "")))
        return max(0, email.utils.mktime_tz(then) - (email.utils.mktime_tz(now) if now else time.time())) if then else 0
    return 0


def _breakdown(address: Address, error: BaseException, timeout: float) -> StoreError:
    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) and isinstance(cause, _NETWORK_ERRORS):
        causes.append(cause)
    if any(isinstance(each, TimeoutError) for each in causes):
        return StoreTimeoutError(
            f"{shown_address(address)} did not answer in full within {timeout:g} s. "
            "Check the store, or raise --store-timeout."
        )
    if isinstance(error, requests.exceptions.SSLError) and not isinstance(causes[-1], ssl.SSLEOFError):
        return StoreError(
            f"No trusted TLS connection to {address.origin} could be made. For a private certificate "
            "authority, set REQUESTS_CA_BUNDLE where pathembed runs."
        )
    return StoreDownError(
        f"The connection to {address.origin} failed or broke off ({type(error).__name__}). "
        "Check the address, and that the store is running."
    )


def _parse(url: str, base: str = "") -> Address:
    try:
        return Address.parse(urljoin(base, url))
    except ValueError as error:
        raise StoreError(f"The store named an address that cannot be used: {error}.") from error
