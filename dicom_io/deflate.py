"""The dataset of a deflated file (PS3.5 section A.5), read by ranges in bounded memory."""

import bisect
import io
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

from pydicom.valuerep import EXPLICIT_VR_LENGTH_32

from pathembed.dicom_io.errors import DicomError

MOST_INFLATED_BYTES = 1_000_000_000
_MOST_INFLATION = 20  # of a file beyond that. Deflate reaches 1,000 times on zeros
_MOST_PARSED_BYTES = 100_000_000
_ITEM_BYTES, _ELEMENT_BYTES = 1200, 300  # what pydicom makes of as few as 8
_STEP_BYTES, _PIECE_BYTES = 1 << 14, 1 << 17
_BYTES_BETWEEN_MARKS = 2 << 20  # a mark weighs about 50 kB
_ITEM, _PIXEL_DATA = b"\xfe\xff\x00\xe0", b"\xe0\x7f\x10\x00"
_UNDEFINED_LENGTH = 0xFFFFFFFF
_LONGEST_START = 16  # an element's tag, VR and length, and the tag of an item in it


class Seekable(Protocol):
    def read(self, size: int, /) -> bytes: ...

    def seek(self, offset: int, /) -> int: ...

    def tell(self) -> int: ...


class InflationError(DicomError):
    def __init__(self, name: str, excess: str) -> None:
        super().__init__(
            f"{name} is deflated, and {excess}. If you trust it, store it uncompressed or with JPEG frames."
        )


class _Mark(NamedTuple):
    """A place from which inflating can go on."""

    position: int
    stored_position: int
    inflater: Any  # zlib does not name the type


class Inflation:
    """One pass over the dataset, from where the file stands, to check it. It can then be read in any order."""

    def __init__(self, file: Seekable, name: str, stored_bytes: int, stop: float) -> None:
        """The pass ends after `stop` inflated bytes."""
        self._marks = [_Mark(0, file.tell(), zlib.decompressobj(-zlib.MAX_WBITS))]
        inflater, position = self._marks[0].inflater.copy(), 0
        limit = max(MOST_INFLATED_BYTES, _MOST_INFLATION * stored_bytes)
        for piece in _within_limits(_inflate(file, inflater), name, limit):
            if (position := position + len(piece)) > stop:
                break
            if position >= self._marks[-1].position + _BYTES_BETWEEN_MARKS:
                self._marks.append(_Mark(position, file.tell(), inflater.copy()))

    def view(self, file: Seekable) -> Seekable:
        """For one thread, on its own opening of the file."""
        return _View(file, self._marks)


class _View:
    def __init__(self, file: Seekable, marks: list[_Mark]) -> None:
        self._file, self._marks, self._position = file, marks, 0
        self._start, self._piece = 0, b""  # the last that was inflated
        self._go_to(marks[0])

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        offset += self._position if whence == io.SEEK_CUR else 0
        mark = self._marks[bisect.bisect(self._marks, offset, key=lambda each: each.position) - 1]
        if offset < self._start or mark.position > self._start + len(self._piece):
            self._go_to(mark)
        self._position = offset
        return offset

    def tell(self) -> int:
        return self._position

    def read(self, size: int) -> bytes:
        parts, stop = [], self._position + size
        while True:
            parts.append(self._piece[self._position - self._start : stop - self._start])
            self._position += len(parts[-1])
            if self._position == stop or (piece := next(self._pieces, None)) is None:
                return b"".join(parts)
            kept = self._piece[-_LONGEST_START:]  # a parser steps back over what it looked at
            self._start, self._piece = self._start + len(self._piece) - len(kept), kept + piece

    def _go_to(self, mark: _Mark) -> None:
        self._file.seek(mark.stored_position)
        self._pieces, self._start, self._piece = _inflate(self._file, mark.inflater.copy()), mark.position, b""


def _inflate(file: Seekable, inflater: Any) -> Iterator[bytes]:
    while not inflater.eof:
        stored = inflater.unconsumed_tail or file.read(_STEP_BYTES)
        if piece := inflater.decompress(stored, _PIECE_BYTES):
            yield piece
        elif not stored and not inflater.eof:
            raise ValueError("it is cut off")


def _within_limits(pieces: Iterable[bytes], name: str, limit: int) -> Iterator[bytes]:
    """Follows the elements as they pass, so that a huge one is refused by its length, before it is inflated."""
    held, held_from, element, parsed_bytes = b"", 0, 0, 0
    for piece in pieces:
        held += piece
        while element - held_from + _LONGEST_START <= len(held):
            start = held[element - held_from : element - held_from + _LONGEST_START]
            element += _step(start)
            parsed_bytes += _ITEM_BYTES if start.startswith(_ITEM) else _ELEMENT_BYTES
            if element > limit:
                raise InflationError(name, f"inflates to over {limit:,} bytes")
            if parsed_bytes > _MOST_PARSED_BYTES:
                raise InflationError(name, "inflates to over the number of elements that a slide's header has")
        passed = min(element - held_from, len(held))
        held, held_from = held[passed:], held_from + passed
        yield piece


def _step(start: bytes) -> int:
    """From an element's start to the next one's, which may be inside it (PS3.5 sections 7.1 and 7.5)."""
    tag, vr = start[:4], start[4:6]
    if tag.startswith(_ITEM[:2]):
        return 8
    is_explicit = vr.isalpha() and vr.isupper()  # within UN, VRs are implicit
    if is_explicit and vr.decode() not in EXPLICIT_VR_LENGTH_32:
        return 8 + int.from_bytes(start[6:8], "little")
    size = 12 if is_explicit else 8
    length, first = struct.unpack_from("<I4s", start, size - 4)
    holds_items = first == _ITEM and tag != _PIXEL_DATA and (not is_explicit or vr in (b"SQ", b"UN"))
    return size if holds_items or length == _UNDEFINED_LENGTH else size + int(length)
