"""Reads a DICOM file's header, also from a stream that cannot seek, and stops before the pixels."""

import io
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from pydicom.dataset import Dataset
from pydicom.filereader import read_dataset, read_partial

from pathembed.dicom_io.deflate import Inflation, InflationError, Seekable
from pathembed.dicom_io.errors import DicomError

PER_FRAME_GROUPS = 0x52009230  # large, and followed only by the pixels
PIXEL_GROUP = 0x7FE00000
_PIXEL_DATA = 0x7FE00010
_SENT = "The store's copy of the instance"
_MOST_INFLATED_HEADER_BYTES = 40_000_000  # room for an ICC profile of large tables


class UnboundedReadError(Exception):
    """For a file to raise when asked for all its rest. pydicom asks that only to inflate it, without a limit."""


@dataclass(frozen=True)
class Header:
    dataset: Dataset
    end: int | None  # where the element is that it stopped at; None if there is no such element
    inflation: Inflation | None = None  # of a deflated file, in whose inflated bytes `end` then counts


def read_header(
    file: Seekable,
    is_end: Callable[[int], bool],
    name: str,
    size: int = 0,
    *,
    check_all: bool = False,
    force: bool = False,
) -> Header:
    """`file` must raise UnboundedReadError. Of a deflated file, only the start is checked unless `check_all`."""
    has_ended = False

    def stop_when(tag: int, *_: object) -> bool:
        nonlocal has_ended
        has_ended = is_end(tag)
        return has_ended

    stream: Any = file  # pydicom asks for more of a file than it uses
    try:
        dataset: Dataset = read_partial(stream, stop_when, force=force)
        return Header(dataset, file.tell() if has_ended else None)
    except UnboundedReadError:
        meta_bytes = file.tell()
    file.seek(0)
    meta = read_partial(io.BytesIO(file.read(meta_bytes)), force=force).file_meta
    inflation = Inflation(file, name, size, math.inf if check_all else _MOST_INFLATED_HEADER_BYTES)
    stream = _InflatedHeader(inflation.view(file), name)
    try:
        dataset = read_dataset(stream, is_implicit_VR=False, is_little_endian=True, stop_when=stop_when)
    finally:
        if stream.failure:
            raise stream.failure
    dataset.file_meta = meta
    return Header(dataset, stream.tell() if has_ended else None, inflation)


def read_streamed_header(chunks: Iterable[bytes], stop_tag: int = PER_FRAME_GROUPS) -> Dataset:
    stream, name = _Rewindable(chunks), _SENT
    try:
        header = read_header(stream, lambda tag: tag >= stop_tag, name)
    except InflationError:
        raise
    except Exception as error:  # pydicom's errors have no common base
        raise stream.failure or DicomError(f"{name} is not a readable DICOM file.") from error
    if header.end is None:
        raise stream.failure or DicomError(f"{name} ends before its pixels. Store it again.")
    header.dataset.buffer = None  # lets go of the stream
    return header.dataset


def read_native_pixels(content: bytes, limit: int) -> bytes:
    """Of a whole instance that a store sent. If it is deflated, they may have at most `limit` bytes."""
    file, name = _Whole(content), _SENT
    header = read_header(file, lambda tag: tag == _PIXEL_DATA, name, check_all=True)
    if header.end is None:
        raise DicomError(f"{name} ends before its pixels. Store it again.")
    (dataset := header.inflation.view(file) if header.inflation else file).seek(header.end)
    length = int.from_bytes(dataset.read(8 if header.dataset.original_encoding[0] else 12)[-4:], "little")
    if header.inflation and length > limit:
        raise InflationError(name, f"its pixels inflate to over {limit:,} bytes")
    if len(pixels := dataset.read(length)) < length:
        raise DicomError(f"{name} is cut off, or its pixels are compressed. Store it again.")
    return pixels


class _InflatedHeader:
    def __init__(self, view: Seekable, name: str) -> None:
        self._view, self._name, self.seek, self.tell = view, name, view.seek, view.tell
        self.failure: Exception | None = None  # kept, because pydicom rewords some errors

    def read(self, size: int) -> bytes:
        if self.tell() + size > _MOST_INFLATED_HEADER_BYTES:
            excess = f"its header inflates to over {_MOST_INFLATED_HEADER_BYTES:,} bytes"
            self.failure = InflationError(self._name, excess)
            raise self.failure
        return self._view.read(size)


class _Whole(io.BytesIO):
    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0:
            raise UnboundedReadError
        return super().read(size)


class _Rewindable:
    """Draws on the stream only as far as it is read."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks, self._seen, self._position = iter(chunks), bytearray(), 0
        self.failure: Exception | None = None
        self._has_ended = False

    def read(self, size: int = -1) -> bytes:
        if size < 0:
            raise UnboundedReadError
        while not self._has_ended and len(self._seen) < self._position + size:
            try:
                self._seen += next(self._chunks)
            except StopIteration:
                self._has_ended = True
            except Exception as error:  # kept, because pydicom takes some errors for the end of the file
                self.failure, self._has_ended = error, True
                raise
        data = bytes(memoryview(self._seen)[self._position : self._position + size])
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (self._position if whence == io.SEEK_CUR else 0)
        return self._position

    def tell(self) -> int:
        return self._position
