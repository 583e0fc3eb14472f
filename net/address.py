"""URLs of stores, compared as a server would read them."""

import base64
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from urllib.parse import unquote

from urllib3.exceptions import LocationParseError
from urllib3.util import parse_url

from pathembed.net.errors import UnapprovedStoreError

_DEFAULT_PORTS = {"http": 80, "https": 443}
_ESCAPED_PLAIN = re.compile(r"%(?:2[DE]|3[0-9]|[46][1-9A-F]|[57][0-9A]|5F|7E)")  # needs no escape: RFC 3986, 2.3


@dataclass(frozen=True)
class Address:
    origin: str  # scheme, host and port, in their shortest form
    path: str
    query: str = field(default="", repr=False)
    userinfo: str = field(default="", repr=False)

    @classmethod
    def parse(cls, url: str) -> Address:
        """Raises ValueError for a URL that two servers could read in two ways."""
        if re.search(r"[\\\x00-\x1f\x7f]", url := url.strip()):
            raise ValueError("it has a backslash or a control character")
        try:
            parts = parse_url(url)  # the parser of the library that connects; it resolves dot segments
        except (LocationParseError, UnicodeError) as error:
            raise ValueError("its host or port is malformed") from error
        if parts.scheme not in _DEFAULT_PORTS or not parts.host:
            raise ValueError("it does not start with http:// or https:// and a host")
        path = _ESCAPED_PLAIN.sub(lambda match: unquote(match[0]), parts.path or "")
        if {".", ".."} & {segment.partition(";")[0] for segment in re.split(r"[/\\]", unquote(unquote(path)))}:
            raise ValueError("it has an encoded dot segment")
        port = "" if parts.port in (None, _DEFAULT_PORTS[parts.scheme]) else f":{parts.port}"
        return cls(f"{parts.scheme}://{parts.host}{port}", path, parts.query or "", unquote(parts.auth or ""))

    @property
    def url(self) -> str:
        return f"{self}?{self.query}" if self.query else str(self)

    @property
    def host_and_port(self) -> tuple[str, int]:
        parts = parse_url(self.origin)
        return parts.host or "", parts.port or _DEFAULT_PORTS[parts.scheme or "http"]

    @property
    def basic_authorization(self) -> str | None:
        return f"Basic {base64.b64encode(self.userinfo.encode()).decode()}" if self.userinfo else None

    def is_within(self, other: Address) -> bool:
        return self.origin == other.origin and f"{self.path}/".startswith(f"{other.path.rstrip('/')}/")

    def __str__(self) -> str:
        """Without the parts that may hold secrets."""
        return self.origin + self.path


def is_approved(address: Address, approved: Sequence[Address] | None) -> bool:
    """No list approves everything; an empty one, nothing."""
    return approved is None or any(address.is_within(each) for each in approved)


class HostList:
    """Entries are HOST, HOST:PORT or *.DOMAIN, compared as written and never by what they resolve to."""

    def __init__(self, entries: Sequence[str]) -> None:
        self._entries = []
        for entry in entries:
            match = re.fullmatch(r"((?:\*\.)?[\w.-]+|\[[0-9a-fA-F:.]+\])(?::([0-9]{1,5}))?", entry.strip())
            if not match:
                raise ValueError(f"{entry!r} is not HOST, HOST:PORT or *.DOMAIN")
            self._entries.append((_plain_host(match[1]), match[2] and int(match[2])))

    def require(self, host: str, port: int) -> None:
        name = _plain_host(host)
        for pattern, only_port in self._entries:
            if only_port in (None, port) and (name.endswith(pattern[1:]) if pattern[0] == "*" else name == pattern):
                return
        raise UnapprovedStoreError(
            f"{host}:{port} is not among this service's --job-hosts. Ask the operator to add it."
        )


def _plain_host(host: str) -> str:
    return host.lower().strip("[]").rstrip(".")
