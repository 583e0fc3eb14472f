"""A Zarr array as a source, through the zarr library, wherever its files are."""

import asyncio
import contextlib
import warnings
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import zarr
import zarr.errors
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from pathembed.dicom_io.errors import DicomError
from pathembed.net.errors import NetError
from pathembed.pathology.errors import PathologyError, SlideError
from pathembed.pathology.parallel import map_in_threads
from pathembed.pathology.source import Pixels
from pathembed.pathology.sources.ome_zarr.codecs import bounded, unknown_codecs
from pathembed.pathology.sources.ome_zarr.metadata import CONVERT, array_document
from pathembed.pathology.sources.samples_to_rgb import to_rgb
from pathembed.pathology.sources.segments import SegmentedSource
from pathembed.pathology.storage.paths import StoragePath

_CHUNKS_AT_ONCE = 4
_MOST_TINT = 32  # levels between the colours of glass that saturates one of them
_UNSCANNED = "Some chunks are absent or empty, and are read as blank. If the copy is not whole, copy it again."

warnings.filterwarnings("ignore", category=zarr.errors.ZarrUserWarning)  # about its own future, not the slide


class _PlaceStore(Store):
    """Read-only."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, folder: StoragePath) -> None:
        super().__init__(read_only=True)
        self._folder, self.met_absent_chunk = folder, False

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        data = await asyncio.to_thread(_read, self._folder.below(key), byte_range)
        self.met_absent_chunk |= data is None and key[-1:].isdecimal()
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._folder.below(key).is_file)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list_dir(self, prefix: str = "") -> AsyncIterator[str]:
        raise NotImplementedError("Chunks are found by their names.")

    list = list_prefix = list_dir


def _read(file: StoragePath, span: ByteRequest | None) -> bytes | None:
    if not file.is_file():
        return None
    if isinstance(span, RangeByteRequest):
        return file.read(span.start, span.end - span.start)
    return file.read(
        span.offset if isinstance(span, OffsetByteRequest) else max(0, file.size - span.suffix) if span else 0
    )


@contextlib.contextmanager
def _blaming(what: str) -> Iterator[None]:
    try:
        yield
    except PathologyError, DicomError, NetError:
        raise
    except Exception as error:  # the codecs' errors have no common base
        raise SlideError(f"{what} is cut off or damaged ({error!r:.200}). Copy or export it again.") from error


def open_array(folder: StoragePath) -> zarr.Array[Any]:
    if not (document := array_document(folder)):
        raise SlideError(f"The level {folder} is missing. Copy the whole folder again.")
    is_third = "node_type" in document
    steps = document["codecs"] if is_third else [document["compressor"], *(document.get("filters") or ())]
    if unknown := unknown_codecs(steps):
        raise SlideError(f"{folder} is compressed with {min(unknown)[:40]}, which is not read here. {CONVERT}")
    with _blaming(f"The array {folder}"):
        array = zarr.open_array(_PlaceStore(folder), mode="r", zarr_format=3 if is_third else 2)
        return zarr.Array(zarr.AsyncArray(bounded(array.metadata), array.store_path))


class ZarrSource(SegmentedSource[np.ndarray]):
    def __init__(
        self,
        array: zarr.Array[Any],
        axes: str,
        channels: Sequence[int],
        z: int,
        bits: int | None,
        warnings: list[str],
    ) -> None:
        """`channels` are the indices of red, green and blue, or of grey."""
        self._array, self._axes, self._channels, self._z, self._bits = array, axes, list(channels), z, bits
        self._warnings = warnings
        x, y = axes.index("x"), axes.index("y")
        depth = int(
            np.prod([side for axis, side in zip(axes, array.chunks, strict=True) if axis not in "yx"], dtype=object)
        )
        super().__init__(
            (array.shape[x], array.shape[y]), (array.chunks[x], array.chunks[y]), depth * array.dtype.itemsize
        )

    def _fetch(self, numbers: list[int]) -> list[np.ndarray]:
        return list(map_in_threads(self._chunk, numbers, _CHUNKS_AT_ONCE))

    def _chunk(self, number: int) -> np.ndarray:
        """[height,width,channels]."""
        x, y, width, height = self.inside(number)
        where: dict[str, Any] = {"x": slice(x, x + width), "y": slice(y, y + height), "c": slice(None), "z": self._z}
        with _blaming(f"The chunk at ({x}, {y}) of the {self.size[0]} x {self.size[1]} level"):
            samples = np.asarray(self._array[tuple(where.get(axis, 0) for axis in self._axes)])
        kept = [axis for axis in self._axes if axis in "yxc"]
        return np.atleast_3d(samples.transpose([kept.index(axis) for axis in "yxc" if axis in kept]))

    def _decode(self, number: int, fetched: np.ndarray) -> Pixels:
        """An absent chunk reads as the fill value: usually black, and in one channel a false colour."""
        planes, fill = [fetched[..., each] for each in self._channels], self._array.fill_value or 0
        is_blank = [bool((plane == fill).all()) for plane in planes]
        if getattr(self._array.store, "met_absent_chunk", False) or (all(is_blank) and not fill):
            self._warnings.extend({_UNSCANNED} - set(self._warnings))
        if all(is_blank) and not fill:
            return np.full((*fetched.shape[:2], 3), 255, np.uint8)
        pixels = to_rgb(np.dstack(planes), self._bits)
        if any(is_blank) and (np.ptp(pixels, axis=2) > _MOST_TINT).mean() > 0.01:
            raise SlideError(
                f"The chunk at {self.inside(number)[:2]} of the {self.size[0]} x {self.size[1]} level is missing in "
                "one of its colours. Copy or export the slide again."
            )
        return pixels
