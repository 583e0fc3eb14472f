"""Addresses that are never connected to for a caller: a cloud machine hands its own credentials out at them."""

import contextlib
import ipaddress
import socket

from pathembed.net.errors import UnapprovedStoreError

IpAddress = ipaddress.IPv4Address | ipaddress.IPv6Address

NETWORKS = [
    ipaddress.ip_network(each)
    for each in (
        *("169.254.0.0/16", "fe80::/10"),  # link-local, where most clouds have their metadata
        *("fd00:ec2::/32", "fd20:ce::254", "fd00:c1::a9fe:a9fe"),  # AWS, Google and Oracle over IPv6
        *("100.100.100.200", "168.63.129.16", "192.0.0.192"),  # Alibaba, Azure's host agent, Oracle Classic
    )
]
_NAMES = ("metadata", "metadata.google.internal", "metadata.goog", "instance-data", "instance-data.ec2.internal")
# IPv6 ranges whose last 32 bits are an IPv4 address: compatible, mapped, translated, and both of NAT64.
_CARRIERS = [
    ipaddress.ip_network(each)
    for each in ("::/96", "::ffff:0:0/96", "::ffff:0:0:0/96", "64:ff9b::/96", "64:ff9b:1::/48")
]


def is_forbidden(host: str) -> bool:
    """By the host as written, in any spelling that a resolver reads. It looks nothing up."""
    name = host.strip().lower().strip("[]").partition("%")[0].rstrip(".")
    return name in _NAMES or any(address in network for address in _meanings(name) for network in NETWORKS)


def require_permitted(host: str) -> None:
    if is_forbidden(host):
        raise _refusal(f"{host} is")


def resolve_permitted(host: str, port: int) -> list[str]:
    """The host's addresses. Connect to these and not to the name, which could give others the next time."""
    require_permitted(host)
    try:
        found = [str(each[4][0]) for each in socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)]
    except UnicodeError as error:
        raise socket.gaierror("the name has an empty or overlong part") from error
    if any(map(is_forbidden, found)):
        raise _refusal(f"{host} resolves to")
    return list(dict.fromkeys(found))


def _meanings(name: str) -> list[IpAddress]:
    with contextlib.suppress(OSError, ValueError):
        return [ipaddress.IPv4Address(socket.inet_aton(name))]  # also as one number, in octal or in hex
    try:
        address = ipaddress.IPv6Address(name)
    except ValueError:
        return []
    is_carrier = any(address in each for each in _CARRIERS)
    inner = ipaddress.IPv4Address(address.packed[-4:]) if is_carrier else address.sixtofour
    return [address, inner] if inner else [address]


def _refusal(subject: str) -> UnapprovedStoreError:
    return UnapprovedStoreError(
        f"{subject} a link-local or cloud metadata address, which this service never connects to. "
        "Give the store's own address."
    )
