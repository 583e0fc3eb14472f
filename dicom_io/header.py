"""Reads a DICOM file's header from a stream that cannot seek, and stops before the pixels."""

import io
import zlib
from collections.abc import Iterable

import pydicom
from pydicom.dataset import Dataset

from dicom_io.errors import DicomError

PER_FRAME_GROUPS = 0x52009230  # large, and followed only by the pixels
PIXEL_GROUP = 0x7FE00000
_MAX_INFLATED_BYTES = 1_000_000_000
_STEP_BYTES = 1 << 14  # inflates to at most 17 MB


class _Rewindable(io.RawIOBase):
    """Draws on the stream only as far as it is read."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks, self._seen, self._position = iter(chunks), bytearray(), 0
        self.failure: Exception | None = None
        self.ended = False

    def read(self, size: int = -1) -> bytes:
        while not self.ended and (size < 0 or len(self._seen) < self._position + size):
            try:
                self._seen += next(self._chunks)
            except StopIteration:
                self.ended = True
            except Exception as error:  # kept, because pydicom takes some errors for the end of the file
                self.failure, self.ended = error, True
        data = bytes(self._seen[self._position : None if size < 0 else self._position + size])
        if size < 0:  # pydicom asks for all the rest only to inflate it, which it does without a limit
            self._require_bounded(data)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (self._position if whence == io.SEEK_CUR else 0)
        return self._position

    def tell(self) -> int:
        return self._position

    def _require_bounded(self, deflated: bytes) -> None:
        inflater, total = zlib.decompressobj(-zlib.MAX_WBITS), 0
        for start in range(0, len(deflated), _STEP_BYTES):
            total += len(inflater.decompress(deflated[start : start + _STEP_BYTES]))
            if total > _MAX_INFLATED_BYTES:
                self.failure = DicomError(
                    f"The store's copy of the instance inflates to over {_MAX_INFLATED_BYTES:,} bytes. "
                    "Store it with compressed frames."
                )
                raise self.failure
            if inflater.eof:
                return


def read_streamed_header(chunks: Iterable[bytes], stop_tag: int = PER_FRAME_GROUPS) -> Dataset:
    stream, reached_pixels = _Rewindable(chunks), False

    def at_pixels(tag: int, *_: object) -> bool:
        nonlocal reached_pixels
        reached_pixels = tag >= stop_tag
        return reached_pixels

    try:
        dataset = pydicom.filereader.read_partial(stream, at_pixels)  # type: ignore[arg-type]
    except Exception as error:  # pydicom's errors have no common base
        raise stream.failure or DicomError("The store's copy of the instance is not a readable DICOM file.") from error
    if not reached_pixels:
        raise stream.failure or DicomError("The store's copy of the instance ends before its pixels. Store it again.")
    dataset.buffer = None  # lets go of the stream
    return dataset
