"""An HTTP session that callers can share: it keeps connections and honours proxies, but holds no identity."""

import contextlib
import functools
import http.cookiejar
import os
import socket
import threading
import time
from typing import Any

import requests
import urllib3

from pathembed.net.cancellation import Cancellation, shut_down
from pathembed.net.forbidden_addresses import resolve_permitted

_UNSENT_BYTES = 1 << 17
# Portable builds of Python, such as uv's, are compiled against headers that lack this. Its number on Linux is 25.
_TCP_NOTSENT_LOWAT = getattr(socket, "TCP_NOTSENT_LOWAT", 25)


class Session(requests.Session):
    cancellation: Cancellation


def new_session(is_direct: bool = False, cancellation: Cancellation | None = None) -> Session:
    """`is_direct` is for programs on this machine, in whose calls a proxy has no part."""
    session = Session()
    session.cancellation = cancellation or Cancellation()
    if is_direct:
        session.trust_env, session.verify = False, os.environ.get("REQUESTS_CA_BUNDLE") or True
    session.cookies.set_policy(http.cookiejar.DefaultCookiePolicy(allowed_domains=[]))
    session.auth = lambda request: request  # otherwise ~/.netrc would lend the operator's passwords to callers
    session.get_redirect_target = lambda resp: None  # type: ignore[method-assign]  # `Connection` follows them
    for scheme in ("http://", "https://"):
        adapter = _Adapter(pool_connections=32, pool_maxsize=64)
        adapter.poolmanager.pool_classes_by_scheme = {
            name: functools.partial(pool, cancellation=session.cancellation)
            for name, pool in (("http", _PlainPool), ("https", _TlsPool))
        }
        session.mount(scheme, adapter)
    return session


def keep_little_unsent(connection: socket.socket) -> None:
    """Otherwise megabytes wait in our own buffer, and an upload that is still going out looks like a late reply."""
    with contextlib.suppress(OSError):
        connection.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, _UNSENT_BYTES)


class _Adapter(requests.adapters.HTTPAdapter):
    def proxy_manager_for(self, proxy: str, **options: Any) -> Any:
        manager = super().proxy_manager_for(proxy, **options)
        if isinstance(manager, urllib3.ProxyManager):
            manager.pool_classes_by_scheme = self.poolmanager.pool_classes_by_scheme
        return manager

    def send(self, request: requests.PreparedRequest, *arguments: Any, **options: Any) -> requests.Response:
        """A proxy resolves the name itself. All that we can do is to see what it gives here."""
        if requests.utils.select_proxy(request.url or "", options.get("proxies")):
            with contextlib.suppress(OSError):
                resolve_permitted(urllib3.util.parse_url(request.url or "").host or "", 0)
        return super().send(request, *arguments, **options)


class _Plain(urllib3.connection.HTTPConnection):
    def __init__(self, *arguments: Any, cancellation: Cancellation, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._cancellation, self._upload_seconds = cancellation, 0.0

    def connect(self) -> None:
        super().connect()
        keep_little_unsent(self.sock)
        self._cancellation.watch(self.sock)

    def request(self, method: str, url: str, body: Any = None, *arguments: Any, **options: Any) -> None:
        began = time.monotonic()
        super().request(method, url, body, *arguments, **options)
        self._upload_seconds = time.monotonic() - began if body else 0

    def _new_conn(self) -> socket.socket:
        """Connects to the very addresses that were checked. The Host header and TLS still use the name."""
        *others, last = resolve_permitted(name := self._dns_host, self.port)
        try:
            for self._dns_host in others:
                with contextlib.suppress(urllib3.exceptions.ConnectTimeoutError):  # a refusal is one too
                    return super()._new_conn()
            self._dns_host = last
            return super()._new_conn()
        finally:
            self._dns_host = name

    def getresponse(self) -> Any:
        """The time-out bounds all the headers, not each read, so that a server cannot drip them for ever.

        A long upload gets as long again: its end is still on its way, or a gateway has yet to pass it on.
        """
        if isinstance(self.timeout, int | float):
            self.timeout += self._upload_seconds
        connection = self.reply_socket = self.sock  # which `sock` forgets if the server will close it
        expired = threading.Event()

        def cut_off() -> None:
            expired.set()
            shut_down(connection)

        timer = threading.Timer(
            self.timeout if isinstance(self.timeout, int | float) else threading.TIMEOUT_MAX, cut_off
        )
        timer.daemon = True
        timer.start()
        try:
            return super().getresponse()
        finally:
            timer.cancel()
            if expired.is_set():
                raise TimeoutError


class _Tls(_Plain, urllib3.connection.HTTPSConnection):
    pass


class _PlainPool(urllib3.HTTPConnectionPool):
    ConnectionCls = _Plain


class _TlsPool(urllib3.HTTPSConnectionPool):
    ConnectionCls = _Tls
