"""Origins and host names, in the one form in which browsers send them (RFC 6454)."""

import contextlib
import ipaddress
import re
from typing import NamedTuple

_DEFAULT_PORTS = {"http": 80, "https": 443}
_AUTHORITY = re.compile(r"(\[[0-9a-f:.]+\]|[a-z0-9_-]+(?:\.[a-z0-9_-]+)*)\.?(?::([0-9]{1,5}))?")


class Host(NamedTuple):
    name: str
    port: int | None

    @classmethod
    def parse(cls, text: str) -> Host | None:
        with contextlib.suppress(ValueError):
            name, colon, port = text.strip().lower().partition(":")
            match = _AUTHORITY.fullmatch((name if name.isascii() else name.encode("idna").decode()) + colon + port)
            if match and 0 < int(match[2] or 1) < 65536:
                name = f"[{ipaddress.IPv6Address(match[1][1:-1])}]" if match[1].startswith("[") else match[1]
                return cls(name, int(match[2]) if match[2] else None)
        return None

    @property
    def is_beyond_dns(self) -> bool:
        """No site can point such a name at a machine of its choice."""
        with contextlib.suppress(ValueError):
            return bool(ipaddress.ip_address(self.name.strip("[]")))
        return self.name.rpartition(".")[2] == "localhost"

    def __str__(self) -> str:
        return f"{self.name}:{self.port}" if self.port else self.name


class Origin(NamedTuple):
    scheme: str
    host: Host  # without the scheme's default port

    @classmethod
    def parse(cls, text: str) -> Origin | None:
        match = re.fullmatch(r"([a-z][a-z0-9+.-]*)://([^/]+)/?", text.strip().lower())
        return cls.at(match[1], host) if match and (host := Host.parse(match[2])) else None

    @classmethod
    def at(cls, scheme: str, host: Host) -> Origin:
        return cls(scheme, host._replace(port=None) if host.port == _DEFAULT_PORTS.get(scheme) else host)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}"


def allowed_origin(text: str) -> Origin:
    if origin := Origin.parse(text):
        return origin
    if "*" in text or text.strip().lower() == "null":
        raise ValueError(f"{text!r} would let in sites that you do not know. Name each, such as https://viewer.example")
    raise ValueError(
        f"{text!r} is not an origin. Give one SCHEME://HOST or SCHEME://HOST:PORT, without a path, "
        "such as https://viewer.example"
    )


def allowed_host(text: str) -> Host:
    wildcard = "*." * text.strip().startswith("*.")
    if not (host := Host.parse(text.strip().removeprefix(wildcard))):
        raise ValueError(
            f"{text!r} is not a host name. Give one NAME, NAME:PORT or *.DOMAIN, without a scheme or a path, "
            "such as embed.example"
        )
    return host._replace(name=wildcard + host.name)
