"""A TIFF file's pages. tifffile logs a broken chain or a lost tag and goes on; here either is an error."""

import contextlib
import logging
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import tifffile

from pathembed.dicom_io.errors import DicomError
from pathembed.net.errors import NetError
from pathembed.pathology.errors import PathologyError, SlideError
from pathembed.pathology.source import Size
from pathembed.pathology.storage.paths import StoragePath

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
XMP, NDPI_MAGNIFICATION, NDPI_FOCUS = 700, 65421, 65424
_MOST_PAGES = 20_000
# Those that say what the pixels are, where they are, and their scale. Writers' private tags are often broken.
_NEEDED_TAGS = {*range(254, 260), 262, 270, 273, 274, *range(277, 285), 296, 317, 320, *range(322, 326), 330, 338, 339}
_NEEDED_TAGS |= {347, 700, 34675}

logging.getLogger("tifffile").setLevel(logging.CRITICAL)


@dataclass(frozen=True, eq=False)
class Page:
    file: TiffFile
    tags: tifffile.TiffPage

    @property
    def size(self) -> Size:
        return int(self.tags.imagewidth), int(self.tags.imagelength)

    @property
    def tile(self) -> Size | None:
        return (int(self.tags.tilewidth), int(self.tags.tilelength)) if self.tags.is_tiled else None

    def value(self, tag: int) -> Any:
        with self.file.parsing():
            return self.tags.tags.valueof(tag)

    def text(self, tag: int) -> str:
        value = self.value(tag)
        return value.decode(errors="replace") if isinstance(value, bytes) else value if isinstance(value, str) else ""

    def with_subpages(self) -> list[Page]:
        """Largest first."""
        subpages = [self.file.page_at(offset) for offset in self.tags.subifds or () if offset]
        return sorted([self, *(each for each in subpages if not each.tags.is_mask)], key=lambda each: -each.size[0])


class TiffFile:
    def __init__(self, place: StoragePath) -> None:
        self.place = place.pinned()
        self._stream = self.place.open()
        self._pages: dict[int, Page] = {}
        with self.parsing():
            # Only the name tells that an NDPI file's offsets have 64 bits.
            self._parsed = tifffile.TiffFile(self._stream, name=place.name, is_lsm=False, is_scanimage=False)  # type: ignore[arg-type]
            self._format = self._parsed.tiff
            self._offsets = self._chain()

    def __len__(self) -> int:
        return len(self._offsets)

    def __iter__(self) -> Iterator[Page]:
        return map(self.page_at, self._offsets)

    def __getitem__(self, index: int) -> Page:
        if index not in range(len(self)):
            raise self.damage(f"it has {len(self)} pages, and its metadata names page {index + 1}")
        return self.page_at(self._offsets[index])

    def page_at(self, offset: int) -> Page:
        if offset not in self._pages:
            with self.parsing():
                codes, _ = self._directory(offset)
                self._parsed.filehandle.seek(offset)
                tags = tifffile.TiffPage(self._parsed, len(self._pages))
                if lost := codes & _NEEDED_TAGS - {tag.code for tag in tags.tags.values()}:
                    raise self.damage(f"its tag {min(lost)} points outside the file, or is malformed")
                if min(*(page := Page(self, tags)).size, *(page.tile or ())) < 1:
                    raise self.damage("a page has no size")
                self._pages[offset] = page
        return self._pages[offset]

    def damage(self, cause: str) -> SlideError:
        return SlideError(f"{self.place.name} is cut off or damaged: {cause}. Check that it was copied whole.")

    @contextlib.contextmanager
    def parsing(self) -> Iterator[None]:
        """Around whatever rests on a tag's value, which may be of any type."""
        try:
            yield
        except PathologyError, DicomError, NetError:
            raise
        except Exception as error:  # tifffile's errors have no common base
            raise self._stream.failure or self.damage(f"its header cannot be parsed ({error})") from error
        if self._stream.failure:
            raise self._stream.failure

    def _chain(self) -> list[int]:
        (offset,) = self._unpack(self._format.offsetformat, 8 if self._format.is_bigtiff else 4)
        offsets: dict[int, None] = {}
        while offset:
            if offset in offsets:
                raise self.damage("its directories form a loop")
            if len(offsets) == _MOST_PAGES:
                raise SlideError(f"{self.place.name} has over {_MOST_PAGES:,} pages, which no slide has. Export one.")
            offsets[offset] = None
            _, offset = self._directory(offset)
        if not offsets:
            raise self.damage("it has no page")
        return list(offsets)

    def _directory(self, offset: int) -> tuple[set[int], int]:
        """Its tags' codes, and where the next one is."""
        form = self._format
        (count,) = self._unpack(form.tagnoformat, offset)
        if count > 4096:
            raise self.damage(f"a directory claims {count:,} tags")
        entries = f"{form.byteorder}{f'H{form.tagsize - 2}x' * count}{form.offsetformat[1:]}"
        *codes, following = self._unpack(entries, offset + form.tagnosize)
        return set(codes), following

    def _unpack(self, form: str, offset: int) -> tuple[int, ...]:
        self._stream.seek(offset)
        if len(data := self._stream.read(struct.calcsize(form))) < struct.calcsize(form):
            raise self.damage("a directory lies beyond its end")
        return struct.unpack(form, data)
