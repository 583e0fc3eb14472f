"""A series in DICOM files (PS3.10), with frames read straight from their place on disk."""

import contextlib
import io
import struct
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Literal, Protocol

import numpy as np
from pydicom.dataset import Dataset

from pathembed.dicom_io.codecs import syntaxes
from pathembed.dicom_io.codecs.frames import Frame
from pathembed.dicom_io.deflate import MOST_INFLATED_BYTES, InflationError, Seekable
from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.header import PER_FRAME_GROUPS, Header, UnboundedReadError, read_header
from pathembed.dicom_io.instance import Instance, texts_of, values_of
from pathembed.dicom_io.positions import Positions, positions_in_dataset
from pathembed.dicom_io.series import Series
from pathembed.net.errors import NetError

_PIXEL_DATA = b"\xe0\x7f\x10\x00"
_ITEM, _END_OF_ITEMS = b"\xfe\xff\x00\xe0", b"\xfe\xff\xdd\xe0"
_UNDEFINED_LENGTH = 0xFFFFFFFF
_PIXEL_TAGS = (0x7FE00008, 0x7FE00009, 0x7FE00010)
_QUICKLY_INFLATED_BYTES = 32_000_000  # a larger file is followed to its end only when its pixels are wanted


class File(Hashable, Protocol):
    """A path, or whatever else opens as one does."""

    def open(self, mode: Literal["rb"], buffering: Literal[0]) -> io.RawIOBase: ...


def is_dicom(path: File) -> bool:
    with _File(path) as file:
        return begins_as_dicom(file.read(132))


def begins_as_dicom(start: bytes) -> bool:
    # Some writers leave out the preamble, and begin with the file meta group or the first group of the dataset.
    return start[128:132] == b"DICM" or start.startswith((b"\2\0\0\0UL", b"\2\0\1\0OB", b"\x08\0\5\0", b"\x08\0\x08\0"))


def read_instance(path: File) -> Instance:
    with _reading(path) as file:
        return Instance(file.header(lambda tag: tag >= PER_FRAME_GROUPS).dataset)


def read_directory(path: File) -> list[list[str]]:
    """The path of each file that a DICOMDIR lists, in parts, from the DICOMDIR's folder."""
    with _reading(path) as file:
        records = values_of(file.header().dataset, "DirectoryRecordSequence")
        return [parts for record in records if (parts := texts_of(record, "ReferencedFileID"))]


class _File(io.BufferedReader):
    """Python allocates what a read asks for, and a damaged length asks for up to 4 GB."""

    def __init__(self, path: File) -> None:
        super().__init__(path.open("rb", buffering=0))
        self.title, self.size = f"The DICOM file {path}", self.seek(0, io.SEEK_END)
        self.seek(0)

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0:
            raise UnboundedReadError
        return super().read(min(size, self.size))

    def header(self, is_end: Callable[[int], bool] = _PIXEL_TAGS.__contains__, check_all: bool = False) -> Header:
        check_all |= self.size < _QUICKLY_INFLATED_BYTES
        return read_header(self, is_end, self.title, self.size, check_all=check_all, force=True)


@contextlib.contextmanager
def _reading(path: File) -> Iterator[_File]:
    try:
        with _File(path) as file:
            yield file
    except DicomError, NetError:
        raise
    except Exception as error:  # pydicom's errors have no common base
        raise DicomError(f"The DICOM file {path} cannot be read ({error}). Copy or export it again.") from error


def _size(path: File) -> int:
    with _reading(path) as file:
        return file.size


class FileSeries(Series):
    def __init__(self, paths: Sequence[File]) -> None:
        headers = [(read_instance(path), path) for path in paths]
        # Of files with one UID, the largest: any other is a copy, or one that was cut short.
        headers.sort(key=lambda each: _size(each[1]))
        self._files = {instance.uid: (instance, path) for instance, path in headers}
        self.instances = [instance for instance, _ in self._files.values()]
        self.key = tuple(paths)
        self._pixels: dict[str, _PixelData] = {}
        self._lock = threading.Lock()

    def frames(self, instance: Instance, indices: Sequence[int], uncompressed: bool = False) -> list[Frame]:
        with _reading(self._files[instance.uid][1]) as file:
            with self._lock:
                if instance.uid not in self._pixels:
                    self._pixels[instance.uid] = _PixelData(file, instance)
            pixels = self._pixels[instance.uid]
            pieces = pixels.fragments(file, indices)
        return [
            Frame(instance, index, b"".join(fragments), pixels.codec, fragmented=len(fragments) > 1)
            for index, fragments in zip(indices, pieces, strict=True)
        ]

    def own_profile(self, instance: Instance) -> bytes | None:
        return instance.profile if isinstance(instance.profile, bytes) else None

    def positions(self, instance: Instance) -> Positions:
        return positions_in_dataset(self._whole_header(instance), instance)

    def frame_groups(self, instance: Instance) -> list[Dataset]:
        return values_of(self._whole_header(instance), "PerFrameFunctionalGroupsSequence")

    def _whole_header(self, instance: Instance) -> Dataset:
        with _reading(self._files[instance.uid][1]) as file:
            return file.header().dataset


class _PixelData:
    """Where each frame is."""

    def __init__(self, stored: _File, instance: Instance) -> None:
        header, count = stored.header(check_all=True), instance.frame_count
        is_implicit, is_little_endian = header.dataset.original_encoding
        self.codec = syntaxes.declared(header.dataset.file_meta.get("TransferSyntaxUID"))
        self._inflation = header.inflation
        if self.codec is syntaxes.Codec.OTHER and not is_little_endian:
            raise ValueError("it is big endian")
        (file := self._dataset_in(stored)).seek(header.end or 0)
        if header.end is None or file.read(4) != _PIXEL_DATA:
            raise ValueError("it ends before its pixels")
        length = int.from_bytes(file.read(4 if is_implicit else 8)[-4:], "little")
        start, self._encapsulated = file.tell(), length == _UNDEFINED_LENGTH
        if self.codec is syntaxes.Codec.DEFLATE:
            _require_bounded_frames(instance, 0 if self._encapsulated else length // count, stored.title)
        self._bounds: np.ndarray | range
        if self._encapsulated:
            self._bounds = _frame_bounds(file, header.dataset, count)
        elif length < count:
            raise ValueError(f"it holds {length} bytes of pixels for {count} frames")
        else:
            self._bounds = range(start, start + length + 1, length // count)

    def fragments(self, stored: _File, indices: Sequence[int]) -> list[list[bytes]]:
        file = self._dataset_in(stored)
        return [self._fragments(file, index) for index in indices]

    def _dataset_in(self, stored: _File) -> Seekable:
        return self._inflation.view(stored) if self._inflation else stored

    def _fragments(self, file: Seekable, index: int) -> list[bytes]:
        start, stop = map(int, self._bounds[index : index + 2])
        file.seek(start)
        if not self._encapsulated:
            return [_exactly(file, stop - start)]
        return [_exactly(file, length) for _, length in _items(file, stop)]


def _require_bounded_frames(instance: Instance, frame_bytes: int, name: str) -> None:
    """A frame is held whole. One that is deflated by itself is inflated as far as the header says."""
    stated = instance.size("Rows") * instance.size("Columns") * instance.size("SamplesPerPixel")
    if stated > MOST_INFLATED_BYTES:
        raise InflationError(name, f"a frame of it inflates to over {MOST_INFLATED_BYTES:,} bytes")
    if frame_bytes > 2 * stated:
        raise InflationError(name, f"its frames inflate to {frame_bytes:,} bytes, where its header says {stated:,}")


def _exactly(file: Seekable, count: int) -> bytes:
    if len(data := file.read(count)) < count:
        raise ValueError("it is cut off")
    return data


def _items(file: Seekable, stop: int = 2**62) -> Iterator[tuple[int, int]]:
    """The position and length of each item from here on. The file stands at an item's content when it is given."""
    position = file.tell()
    while position < stop:
        file.seek(position)
        tag, length = struct.unpack("<4sI", _exactly(file, 8))
        if tag == _END_OF_ITEMS:
            return
        if tag != _ITEM:
            raise ValueError("its frames are not where its offset table says")
        yield position, length
        position += 8 + length


def _frame_bounds(file: Seekable, header: Dataset, count: int) -> np.ndarray:
    """By the extended or basic offset table, or else by one pass over the items (PS3.5 annex A.4)."""
    _, length = next(_items(file))
    basic, extended = np.frombuffer(_exactly(file, length), "<u4"), header.get("ExtendedOffsetTable")
    first = file.tell()
    table = (np.frombuffer(extended, "<u8") if extended else basic).astype(np.int64)
    if len(table) == count and table[0] == 0 and (np.diff(table) > 0).all():  # the basic one wraps at 4 GB
        return np.append(first + table, 2**62)
    starts = [position for position, _ in _items(file)]
    if len(starts) > count:
        file.seek(first)
        beginnings = (b"\xff\xd8\xff", b"\xff\x4f\xff\x51", b"\0\0\0\x0c")  # JPEG, JPEG 2000, and their containers
        starts = [first] if count == 1 else [at for at, _ in _items(file) if file.read(4).startswith(beginnings)]
    if len(starts) != count:
        raise ValueError(f"it holds {len(starts)} frames where its header says {count}")
    return np.array([*starts, 2**62])
