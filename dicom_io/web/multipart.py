"""multipart/related bodies (RFC 2387), keeping each part's own media type.

Libraries either drop the parts' headers or parse them as e-mail, at a cost above that of decoding the frames.
"""

import ctypes
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from pathembed.net.errors import StoreError

_MAX_HEADER_BYTES = 1 << 16
_TRANSFER_SYNTAX = re.compile(r'(?i)transfer-syntax\s*=\s*"?([0-9.]+)')

# libc's search, which takes a third of the time of `bytes.find` on compressed frames.
_memmem = ctypes.PyDLL(None).memmem
_memmem.restype, _memmem.argtypes = ctypes.c_void_p, [ctypes.c_void_p, ctypes.c_size_t] * 2


class Part(NamedTuple):
    data: bytes
    content_type: str
    location: str = ""

    @property
    def media_type(self) -> str:
        return _media_type(self.content_type)

    @property
    def transfer_syntax(self) -> str | None:
        # Found anywhere, since Orthanc puts it inside the quotes of another parameter.
        match = _TRANSFER_SYNTAX.search(self.content_type)
        return match[1] if match else None


def split_parts(body: bytes, content_type: str) -> list[Part]:
    """A body that is not multipart is one part."""
    if not _media_type(content_type).startswith("multipart/"):
        return [Part(body, content_type)]
    boundary = _boundary(content_type)
    inherited = re.sub(r"(?i)^.*?\btype\s*=\s*", "", content_type.partition(";")[2].replace('"', ""))
    parts: list[Part] = []
    position, latest_head = body.find(boundary), b""
    find = _finder(body)
    while position >= 0:
        position += len(boundary)
        if not (latest_head and body.startswith(latest_head, position)):  # most stores give all parts the same
            if body.startswith(b"--", position):
                return parts
            if not (head := _head(body, position)):
                break
            headers, start, newline = head
            latest_head, delimiter = body[position:start], newline + boundary
            labels = headers.get("content-type") or inherited, headers.get("content-location", "")
        start = position + len(latest_head)
        if (end := _next_delimiter(body, find, delimiter, start)) < 0:
            break
        parts.append(Part(body[start:end], *labels))
        position = end + len(newline)
    raise StoreError("The store's multipart reply is cut off or malformed. Try again, and check the store's log.")


def stream_first_part(chunks: Iterable[bytes], content_type: str) -> Iterator[bytes]:
    """The body from the first part's content on, for a reader that knows where to stop."""
    chunks = iter(chunks)
    if _media_type(content_type).startswith("multipart/"):
        boundary, seen = _boundary(content_type), b""
        while not ((at := seen.find(boundary)) >= 0 and (head := _head(seen, at + len(boundary)))):
            if len(seen) > _MAX_HEADER_BYTES or not (chunk := next(chunks, b"")):
                raise StoreError("The store's multipart reply has no part. Check the store's log.")
            seen += chunk
        yield seen[head[1] :]
    yield from chunks


def _media_type(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def _boundary(content_type: str) -> bytes:
    match = re.search(r'(?i)boundary\s*=\s*(?:"([^"]+)"|([^;\s]+))', content_type)
    if not match:
        raise StoreError("The store's multipart reply names no boundary. Check any proxy in front of the store.")
    return b"--" + (match[1] or match[2]).encode("latin-1", "replace")


def _head(body: bytes, position: int) -> tuple[dict[str, str], int, bytes] | None:
    """After a boundary: the part's headers, where its content starts, and the line ending in use."""
    line_end = body.find(b"\n", position, position + _MAX_HEADER_BYTES)
    newline = b"\r\n" if body[line_end - 1 : line_end] == b"\r" else b"\n"
    end = body.find(newline * 2, position, position + _MAX_HEADER_BYTES)
    if end < 0:
        return None
    lines = (line.partition(":") for line in body[position:end].decode("latin-1").split("\n"))
    return {name.strip().lower(): value.strip() for name, _, value in lines}, end + 2 * len(newline), newline


def _finder(body: bytes) -> Callable[[bytes, int], int]:
    """`body.find`, for a start that is not negative."""
    address = ctypes.cast(ctypes.c_char_p(body), ctypes.c_void_p).value or 0

    def find(wanted: bytes, start: int) -> int:
        found = _memmem(address + start, max(0, len(body) - start), wanted, len(wanted))
        return int(found - address) if found else -1

    return find


def _next_delimiter(body: bytes, find: Callable[[bytes, int], int], delimiter: bytes, start: int) -> int:
    while (found := find(delimiter, start)) >= 0:
        after = found + len(delimiter)
        if body[after : after + 1] in b"\r\n \t" or body[after : after + 2] == b"--":
            return found
        start = after  # content that merely begins like the boundary
    return -1
