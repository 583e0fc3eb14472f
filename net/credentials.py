"""Bearer tokens, and those that are fetched again when a store rejects them."""

import functools
import re
import subprocess
import threading
from collections.abc import Callable

from pathembed.net.errors import StoreCredentialsError

_COMMAND_SECONDS = 120


def bare_token(pasted: str) -> str:
    return re.sub(r"(?i)^bearer\s+", "", pasted.strip())


def bearer(token: str | None) -> str | None:
    """The Authorization header for a token, however it was pasted."""
    token = bare_token(token or "")
    if token and not re.fullmatch(r"[!-~]+", token):
        raise StoreCredentialsError("The bearer token has a space or a character outside ASCII. Send it unchanged.")
    return f"Bearer {token}" if token else None


class RenewableToken:
    def __init__(self, fetch: Callable[[], str]) -> None:
        self._fetch, self._lock = fetch, threading.Lock()
        self._header: str | None = None

    def header(self, rejected: str | None = None) -> str | None:
        """Of several threads whose token was rejected, only the first fetches another."""
        with self._lock:
            if self._header in (None, rejected):
                self._header = bearer(self._fetch())
            return self._header


Authorization = str | RenewableToken | None


@functools.cache
def token_from_command(command: str) -> RenewableToken:
    """One for the whole process, so that a cohort does not run the command for each slide."""
    return RenewableToken(functools.partial(_output_of, command))


def _output_of(command: str) -> str:
    """No message quotes the command or either of its outputs: any of them may hold a secret."""
    try:
        done = subprocess.run(
            command, shell=True, stdin=subprocess.DEVNULL, capture_output=True, timeout=_COMMAND_SECONDS
        )
    except subprocess.TimeoutExpired:
        problem = f"did not end within {_COMMAND_SECONDS} s"
    else:
        output = done.stdout.decode("utf-8-sig", "replace").strip()
        if not done.returncode and re.fullmatch(r"[!-~]+", bare_token(output)):
            return output
        problem = f"ended with status {done.returncode}" if done.returncode else "did not print one token and no more"
    raise StoreCredentialsError(f"--token-command {problem}. Run it yourself to see what it says.")
