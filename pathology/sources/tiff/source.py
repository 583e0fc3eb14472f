"""One level of a TIFF as a source: a page, or three pages that hold red, green and blue."""

import threading
import zlib
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from pathembed.dicom_io.codecs.jpeg import SharedHeader
from pathembed.dicom_io.codecs.ycbcr import TILES_TO_JUDGE, look_like_ycbcr
from pathembed.dicom_io.errors import DicomError
from pathembed.pathology.errors import SlideError
from pathembed.pathology.source import Pixels, Size
from pathembed.pathology.sources.samples_to_rgb import on_white, to_rgb
from pathembed.pathology.sources.segments import SegmentedSource
from pathembed.pathology.sources.tiff.codecs import Decoder
from pathembed.pathology.sources.tiff.pages import Page

_ICC_PROFILE = 34675
_LARGEST_PLAIN_STRIP = 1 << 20  # an uncompressed one beyond this is read by rows


class _Part:
    """The segments of one page, or of one sample of a page that stores them apart."""

    def __init__(self, page: Page, sample: int, depth: int) -> None:
        tags, (width, height) = page.tags, page.size
        self.page, self.place = page, page.file.place
        self.segment_size: Size = page.tile or (width, int(tags.rowsperstrip))
        count = -(-width // self.segment_size[0]) * -(-height // self.segment_size[1])
        wanted = count * tags.imagedepth * (tags.samplesperpixel if tags.planarconfig == 2 else 1)
        if (listed := min(len(tags.dataoffsets), len(tags.databytecounts))) < wanted:
            raise page.file.damage(
                f"it claims {width:,} x {height:,} pixels in {wanted:,} pieces, and lists {listed:,}"
            )
        first = (sample * tags.imagedepth + depth) * count
        ranges = np.array([tags.dataoffsets[first : first + count], tags.databytecounts[first : first + count]]).T
        self.ranges: NDArray[np.int64] = ranges.clip(-1, 2**61).astype(np.int64)
        self.decode = Decoder(page, self.segment_size)
        self._require_inside(size := self.decode.row_bytes * self.segment_size[1])
        if tags.compression == COMPRESSION.NONE and not tags.is_tiled and size > _LARGEST_PLAIN_STRIP:
            self._cut_into_rows()

    def _require_inside(self, decoded_bytes: int) -> None:
        starts, counts = self.ranges.T
        # A tile of no bytes was not scanned. No writer leaves out a strip.
        is_wrong = np.where(counts == 0, not self.page.tags.is_tiled, (starts < 8) | (counts < 0))
        is_wrong |= (counts > 0) & (starts + counts > self.place.size) | (
            counts > min(2**61, 4 * decoded_bytes + 2**24)
        )
        if is_wrong.any():
            kind = "tile" if self.page.tags.is_tiled else "strip"
            raise self.page.file.damage(f"{kind} {is_wrong.argmax() + 1} of {len(starts):,} points outside the file")

    def _cut_into_rows(self) -> None:
        (width, rows), row_bytes = self.segment_size, self.decode.row_bytes
        if (height := self.page.size[1]) * row_bytes > self.ranges[:, 1].sum():
            raise self.page.file.damage(f"it claims {width:,} x {height:,} pixels, and holds fewer")
        strips, within = np.divmod(np.arange(height), rows)
        counts = (self.ranges[strips, 1] - within * row_bytes).clip(1, row_bytes)
        self.ranges = np.stack([self.ranges[strips, 0] + within * row_bytes, counts], axis=1)
        self.segment_size = width, 1


class TiffSource(SegmentedSource[tuple[bytes, ...]]):
    def __init__(self, pages: Sequence[Page], depth: int, bits: int | None, profiled: Page) -> None:
        """`bits` is how many of 16 are used. `profiled` has the ICC profile, if this level has none."""
        first, tags = pages[0], pages[0].tags
        with first.file.parsing():
            samples = range(tags.samplesperpixel if tags.planarconfig == 2 else 1)
            self._parts = [_Part(page, sample, depth) for page in pages for sample in samples]
            self._palette = _palette(first) if tags.photometric == PHOTOMETRIC.PALETTE and len(pages) == 1 else None
        if len({(part.page.size, part.segment_size) for part in self._parts}) > 1:
            raise SlideError(f"The channels of {first.file.place.name} differ in size or tiling. Export it as RGB.")
        pixel_bytes = len(pages) * tags.samplesperpixel * tags.bitspersample // 8
        super().__init__(first.size, self._parts[0].segment_size, pixel_bytes)
        is_empty = np.array([part.ranges[:, 1] == 0 for part in self._parts])
        if (is_empty.any(axis=0) != is_empty.all(axis=0)).any():
            raise first.file.damage("a tile is missing in one of its colours")
        self.empty_tiles = int(is_empty[0].sum())
        self._bits, self._profiled = bits, first if _ICC_PROFILE in tags.tags else profiled
        self._colour_lock, self._is_colour_settled = threading.Lock(), False
        self._shared_header: SharedHeader | None = None
        self._is_inverted = tags.photometric == PHOTOMETRIC.MINISWHITE
        self._is_grey = len(pages) == 1 and tags.samplesperpixel < 3 and self._palette is None
        self._is_premultiplied = EXTRASAMPLE.ASSOCALPHA in tags.extrasamples

    def profile(self) -> bytes | None:
        profile = None if self._is_grey else self._profiled.value(_ICC_PROFILE)
        return profile if isinstance(profile, bytes) else None

    def _fetch(self, numbers: list[int]) -> list[tuple[bytes, ...]]:
        fetched = self._stored(numbers)
        with self._colour_lock:
            if not self._is_colour_settled and (data := next((each[0] for each in fetched if each[0]), None)):
                self._settle_colour(data)
        return fetched

    def _settle_colour(self, data: bytes) -> None:
        decode = self._parts[0].decode
        decode.belies_rgb_tag = decode.may_be_in_doubt and look_like_ycbcr(list(self._tiles_in_doubt()))
        if len(self._parts) == 1 and self._palette is None and not self._is_inverted:
            self._shared_header = decode.shared_header(data)
        self._is_colour_settled = True

    def _tiles_in_doubt(self) -> Iterator[np.ndarray]:
        """The level's largest, which hold tissue. Converters fill gaps with small tiles from another encoder."""
        decode, counts = self._parts[0].decode, self._parts[0].ranges[:, 1]
        for number in np.argsort(-counts, kind="stable")[:TILES_TO_JUDGE].tolist():
            (fetched,) = self._stored([number])
            if not fetched[0] or not decode.is_in_doubt(fetched[0]):
                return
            yield self._samples(number, fetched)[:1024, :1024].copy()

    def _stored(self, numbers: list[int]) -> list[tuple[bytes, ...]]:
        return list(zip(*(part.place.read_ranges(part.ranges[numbers].tolist()) for part in self._parts), strict=True))

    def _decode(self, number: int, fetched: tuple[bytes, ...]) -> Pixels:
        if self._shared_header and (pixels := self._shared_header.decode(fetched[0])) is not None:
            return pixels
        if not self._parts[0].ranges[number, 1]:
            return np.full((*self.inside(number)[:1:-1], 3), 255, np.uint8)
        samples = self._samples(number, fetched)
        if self._palette is not None:
            samples = np.dstack([self._palette[samples[..., 0]], samples[..., 1:]])
        elif self._is_inverted:
            samples = np.dstack([~samples[..., 0], samples[..., 1:]])
        return to_rgb(on_white(samples, self._is_premultiplied), self._bits)

    def _samples(self, number: int, fetched: tuple[bytes, ...]) -> np.ndarray:
        x, y, width, height = self.inside(number)
        try:
            planes = [part.decode(data, (width, height)) for part, data in zip(self._parts, fetched, strict=True)]
        except (DicomError, RuntimeError, ValueError, zlib.error) as error:
            raise SlideError(
                f"{self._parts[0].place.name} is damaged: the pixels at ({x}, {y}) of its {self.size[0]} x "
                f"{self.size[1]} level cannot be decoded: {error}. Copy or export it again."
            ) from error
        inside = [each[:height, :width] for each in planes]
        return inside[0] if len(inside) == 1 else np.dstack(inside)


def _palette(page: Page) -> Pixels:
    table = np.reshape(page.value(320), (3, 256)).T
    return np.asarray(table >> 8 if table.max() > 255 else table, np.uint8)
