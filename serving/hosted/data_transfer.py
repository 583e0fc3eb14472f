"""Bytes at the file: and http: URIs that a host gives, in both directions."""

import contextlib
import re
import shutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urljoin, urlsplit

from pathembed.net.address import Address
from pathembed.net.connection import Connection, Reply
from pathembed.net.errors import StoreError
from pathembed.net.policy import StorePolicy
from pathembed.net.session import new_session
from pathembed.serving.hosted.host_client import HostError, Locator

_POLICY = StorePolicy(timeout=3600)
_PIECE_BYTES = 1 << 20


@dataclass(frozen=True)
class Placed:
    uri: str
    offset: int
    length: int


def fetch(locator: Locator, copy: Path, check: Callable[[], None]) -> Path:
    """A file that holds just the object: the host's own if it does, else `copy`. `check` may raise to stop it."""
    if not (path := _path_of(locator.uri)):
        return _download(locator, copy, check)
    if not path.is_file():
        raise HostError(f"The host's file {path} does not exist.")
    if not locator.offset and locator.length in (0, path.stat().st_size):
        return path
    with path.open("rb") as file:
        file.seek(locator.offset)
        return _copy(iter(lambda: file.read(_PIECE_BYTES), b""), 0, locator.length, copy, check)


def require_usable(location: str) -> str:
    _path_of(location)
    return location


def place(files: Sequence[Path], first: str, ask: Callable[[], str], check: Callable[[], None]) -> list[Placed]:
    """Writes files at the location `first`, and where `ask` says. `check` may raise to stop it.

    The standard does not say whether a location is a folder or one stream that is written once. A folder takes all
    the files. Otherwise each asks for its own, and those that are given the same one are written end to end. A query
    does not tell locations apart: it may be a fresh token for the same one.
    """
    streams: dict[object, tuple[str, list[Path]]] = {}
    for index, file in enumerate(files):
        location = first if not index or _is_folder(first) else ask()
        uri = _within(location, file.name) if _is_folder(location) else location
        streams.setdefault(_path_of(uri) or uri.partition("?")[0], (uri, []))[1].append(file)
    placed = {}
    for uri, members in streams.values():
        check()
        offset, written_to = 0, _write(uri, members)
        for file in members:
            placed[file] = Placed(written_to, offset, file.stat().st_size)
            offset += placed[file].length
    return [placed[file] for file in files]


def _path_of(uri: str) -> Path | None:
    """None for HTTP. Hosts also give plain paths, and file: URIs that they did not escape."""
    if re.match(r"(?i)https?:", uri):
        return None
    if uri.startswith("/"):
        return Path(uri)
    if not (match := re.fullmatch(r"(?is)file:(?://(?:localhost|127\.0\.0\.1)?(?=/)|(?!//))/+(.*)", uri)):
        shown = uri.partition("?")[0][-200:]
        raise HostError(f"The host gave the location {shown!r}, which is neither a local file: nor http:.")
    escaped, plain = Path("/", unquote(match[1].partition("?")[0], errors="surrogateescape")), Path("/", match[1])
    return plain if plain.exists() and not escaped.exists() else escaped


def _is_folder(uri: str) -> bool:
    return uri.endswith("/") or path.is_dir() if (path := _path_of(uri)) else urlsplit(uri).path.endswith("/")


def _within(folder: str, name: str) -> str:
    if path := _path_of(folder):
        return (path / name).as_uri()
    start, mark, query = folder.partition("?")
    return start + name + mark + query


def _connection(uri: str, held: contextlib.ExitStack) -> Connection:
    try:
        return Connection(held.enter_context(new_session(is_direct=True)), _POLICY, Address.parse(uri), None)
    except ValueError as error:
        raise HostError(f"The host gave a URL that cannot be used: {error}.") from error


def _download(locator: Locator, copy: Path, check: Callable[[], None]) -> Path:
    def read(reply: Reply) -> Path:
        """A server may ignore the range, or widen it."""
        stated = re.match(r"bytes (\d+)-", reply.headers.get("Content-Range", ""))
        start = int(stated[1]) if stated and reply.status == 206 else 0
        if start > locator.offset or (reply.status == 206 and not stated):
            raise HostError("The host's server sent another range of bytes than was asked for.")
        return _copy(reply.chunks(2**62), locator.offset - start, locator.length, copy, check)

    last = locator.offset + locator.length - 1 if locator.length else ""
    headers = {"Range": f"bytes={locator.offset}-{last}", "Accept-Encoding": "identity"}
    with contextlib.ExitStack() as held:
        return _connection(locator.uri, held).send("GET", locator.uri, headers, None, read)


def _copy(pieces: Iterable[bytes], skip: int, length: int, copy: Path, check: Callable[[], None]) -> Path:
    with copy.open("wb") as file:
        for piece in pieces:
            check()
            piece, skip = piece[skip:], max(0, skip - len(piece))
            file.write(piece[: length - file.tell()] if length else piece)
            if length and file.tell() == length:
                break
        if file.tell() < length:
            raise HostError(f"An object has {file.tell():,} bytes, where its locator says {length:,}.")
    return copy


def _write(uri: str, files: Sequence[Path]) -> str:
    """Gives the URI to name in a locator."""
    if path := _path_of(uri):
        path.parent.mkdir(parents=True, exist_ok=True)
        return _join(files, path).as_uri()
    body = files[0] if len(files) == 1 else _join(files, files[0].with_name("joined"))
    with contextlib.ExitStack() as held:
        send, headers = _connection(uri, held).send, {"Content-Type": "application/octet-stream"}
        try:
            send("PUT", uri, headers, body, lambda reply: None)
        except StoreError as error:
            if error.status not in (405, 501):
                raise
            return urljoin(uri, send("POST", uri, headers, body, lambda reply: reply.headers.get("Location", "")))
    return uri


def _join(files: Sequence[Path], path: Path) -> Path:
    with path.open("wb") as joined:
        for each in files:
            with each.open("rb") as file:
                shutil.copyfileobj(file, joined)
    return path
