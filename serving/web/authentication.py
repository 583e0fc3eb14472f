"""Who may call: the service's bearer token, its TLS files, and the warning for a service that is open to all."""

import hashlib
import hmac
import ipaddress
import os
import re
import socket
import ssl
from collections.abc import Mapping

from werkzeug import Request

from pathembed.net.credentials import bare_token
from pathembed.pathology.text_files import read_text
from pathembed.serving.cloud_platforms import Platform
from pathembed.serving.settings import ServeSettings, SettingsError


class Token:
    def __init__(self, secret: str) -> None:
        self._secret = secret

    @classmethod
    def read(cls, settings: ServeSettings, environment: Mapping[str, str] = os.environ) -> Token | None:
        source, text = "PATHEMBED_TOKEN", environment.get("PATHEMBED_TOKEN")
        if settings.token_file:
            source = f"--token-file {settings.token_file}"
            text = read_text(settings.token_file.expanduser())
        if text is None:
            return None
        # An empty one is refused too: it is more often a secret that failed to arrive than a wish for none.
        if not re.fullmatch(r"[!-~]+", secret := bare_token(text)):
            raise SettingsError(f"{source} must hold one token, of ASCII characters without spaces.")
        return cls(secret)

    def admits(self, offered: str) -> bool:
        """Digests are compared, so that the time shows neither the token nor its length."""
        ours, theirs = (hashlib.sha256(each.encode()).digest() for each in (self._secret, offered))
        return hmac.compare_digest(ours, theirs)

    def sign(self, text: str) -> str:
        """The same in every process that has this token."""
        return hmac.new(self._secret.encode(), text.encode(), "sha256").hexdigest()


def offered_token(request: Request) -> str:
    scheme, _, token = request.headers.get("Authorization", "").strip().partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def tls_files(settings: ServeSettings) -> dict[str, str]:
    """As gunicorn's settings. It would find fault with them only when a client connects."""
    if not settings.tls_cert:
        if settings.tls_key:
            raise SettingsError("--tls-key needs --tls-cert.")
        return {}
    certificate, key = (str(each.expanduser()) for each in (settings.tls_cert, settings.tls_key or settings.tls_cert))
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise SettingsError(
            f"--tls-cert and --tls-key cannot be used ({error.strerror}). "
            "Give a PEM certificate chain and its PEM key, without a passphrase."
        ) from error
    return {"certfile": certificate, "keyfile": key}


def exposure_warning(settings: ServeSettings, platform: Platform, has_token: bool) -> str | None:
    host, _ = platform.address(settings)
    lists = {"APPROVED_DICOM_STORE_SOURCE_LIST": platform.approved_stores, "--job-hosts": settings.job_hosts}
    if has_token or is_loopback(host) or not (unset := [name for name, value in lists.items() if value is None]):
        return None
    return (
        f"The service listens on {host} with no token and no allow-list in {' or '.join(unset)}. Whoever reaches it "
        "can read its results and make it connect to other machines. Set PATHEMBED_TOKEN, or the allow-lists."
    )


def is_loopback(host: str) -> bool:
    try:
        return all(ipaddress.ip_address(each[4][0]).is_loopback for each in socket.getaddrinfo(host.strip("[]"), None))
    except OSError, ValueError:
        return False
