"""The real addresses meet only functions that cannot connect. Elsewhere a loopback address stands in for them."""

import ipaddress
import socket

import pytest
from werkzeug import Response

from pathembed.dicom_io.dimse.client import Dimse, Peer
from pathembed.net import forbidden_addresses
from pathembed.net.address import Address
from pathembed.net.connection import Connection
from pathembed.net.errors import UnapprovedStoreError
from pathembed.net.forbidden_addresses import is_forbidden
from pathembed.net.policy import StorePolicy
from pathembed.net.session import new_session
from tests.support.loopback import Loopback

STAND_IN = "127.0.0.66"
FORBIDDEN = [
    *("169.254.169.254", "169.254.0.1", "169.254.169.254.", "2852039166", "0xa9fea9fe", "0251.0376.0251.0376"),
    *("169.254.43518", "[fe80::1]", "[FE80::1%25eth0]", "[fd00:ec2::254]", "[fd20:ce::254]", "100.100.100.200"),
    *("[::ffff:169.254.169.254]", "[::ffff:a9fe:a9fe]", "[64:ff9b::a9fe:a9fe]", "[2002:a9fe:a9fe::]", "168.63.129.16"),
    *("metadata.google.internal", "Metadata.Google.Internal.", "metadata"),
]


@pytest.mark.parametrize("host", FORBIDDEN)
def test_an_address_in_any_spelling(host):
    assert is_forbidden(host)
    with pytest.raises(UnapprovedStoreError, match="link-local or cloud metadata"):
        StorePolicy().require_allowed(Address.parse(f"http://user@{host}:80/dicom-web"))


@pytest.mark.parametrize(
    "host", ["127.0.0.1", "[::1]", "10.0.0.5", "169.255.0.1", "[fd00::1]", "pacs", "metadata.lab.example", "", "a\0"]
)
def test_a_hospitals_own_network_is_not_forbidden(host):
    assert not is_forbidden(host)


@pytest.fixture
def secret(monkeypatch):
    """A server at an address that is made forbidden."""
    monkeypatch.setattr(
        forbidden_addresses, "NETWORKS", [*forbidden_addresses.NETWORKS, ipaddress.ip_network(STAND_IN)]
    )
    with Loopback(lambda _: Response("credentials"), STAND_IN) as server:
        server.port = int(server.url.rpartition(":")[2])
        yield server
        assert server.connections == 0


@pytest.fixture
def resolving(monkeypatch):
    """Makes store.test resolve to each of these lists of loopback addresses in turn."""
    real = socket.getaddrinfo

    def set_answers(*answers):
        turns = iter(answers)

        def look_up(host, *arguments, **options):
            hosts = next(turns, answers[-1]) if host == "store.test" else [str(ipaddress.ip_address(host))]
            return [each for address in hosts for each in real(address, *arguments, **options)]

        monkeypatch.setattr(socket, "getaddrinfo", look_up)

    return set_answers


def fetch(url):
    with new_session() as session:
        return Connection(session, StorePolicy(), Address.parse(url), None).get(
            url, "*/*", lambda reply: reply.read(99)
        )


def test_named(secret):
    with pytest.raises(UnapprovedStoreError, match="is a link-local"):
        fetch(secret.url)


@pytest.mark.parametrize("addresses", [[STAND_IN], ["127.0.0.1", STAND_IN]])
def test_resolved_to(secret, resolving, addresses):
    resolving(addresses)
    with pytest.raises(UnapprovedStoreError, match=r"store\.test resolves to"):
        fetch(f"http://store.test:{secret.port}")
    with pytest.raises(UnapprovedStoreError, match=r"store\.test resolves to"):
        Dimse("US", Peer("THEM", "store.test", secret.port), 5).find("STUDY", {})


@pytest.mark.parametrize("host", [STAND_IN, "store.test"])
def test_redirected_to(secret, resolving, host):
    resolving([STAND_IN])
    redirect = Response(status=302, headers={"Location": f"http://{host}:{secret.port}/"})
    with Loopback(lambda _: redirect) as store, pytest.raises(UnapprovedStoreError):
        fetch(store.url)


def test_a_name_is_looked_up_once_and_each_of_its_addresses_is_tried(secret, resolving):
    with Loopback(lambda request: Response(request.headers["Host"])) as store:
        resolving(["127.0.0.67", "127.0.0.1"], [STAND_IN])
        url = store.url.replace("127.0.0.1", "store.test")
        assert fetch(url) == url.removeprefix("http://").encode()


def test_a_proxy_is_not_asked_for_it(secret, resolving, monkeypatch):
    with Loopback(lambda _: Response("through")) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url)
        resolving(["127.0.0.1"])
        assert fetch("http://store.test/") == b"through"
        resolving([STAND_IN])
        with pytest.raises(UnapprovedStoreError):
            fetch("http://store.test/")
        assert len(proxy.requests) == 1
