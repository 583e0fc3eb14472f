"""One tile's pixels, as `embed` would read the same file; and what tells a tile from a slide."""

import contextlib
from dataclasses import dataclass, field
from typing import NamedTuple

from pathembed.dicom_io.errors import DicomError
from pathembed.pathology.cut_tiles.listing import TILE_SUFFIXES
from pathembed.pathology.errors import ImageError, PathologyError
from pathembed.pathology.source import Pixels, Size, Window
from pathembed.pathology.sources.choose_reader import Kind, contents_of, kind_of
from pathembed.pathology.sources.picture.slide import picture_header, read_picture
from pathembed.pathology.sources.slide import Contents, Slide
from pathembed.pathology.sources.tiff.pages import TiffFile
from pathembed.pathology.storage.paths import StoragePath

TILE_FAILURES = (PathologyError, DicomError, OSError)  # of one tile. A store that is down is not among them
USUAL_SIDE = 1024  # tiles are seldom larger
_LONGEST_SIDE = 4096  # HIPT's regions
_HELD_BYTES = 16 << 20


class Tile(NamedTuple):
    pixels: Pixels
    warnings: list[str]
    profile: bytes | None = None


class Header(NamedTuple):
    size: Size
    states_scale: bool


@dataclass(frozen=True)
class _Held(StoragePath):
    """A small file that was read once, since its readers ask for several pieces of it."""

    place: StoragePath
    data: bytes = field(compare=False, repr=False)

    def __str__(self) -> str:
        return str(self.place)

    @property
    def parent(self) -> StoragePath:
        return self.place.parent

    def __truediv__(self, name: str) -> StoragePath:
        return self.place / name

    def is_file(self) -> bool:
        return True

    def is_folder(self) -> bool:
        return False

    def entries(self) -> list[StoragePath]:
        return []

    @property
    def size(self) -> int:
        return len(self.data)

    def _read(self, start: int, stop: int) -> bytes:
        return self.data[start:stop]


def require_file(place: StoragePath) -> None:
    if place.is_file():
        return
    if not place.is_folder():
        raise ImageError("It does not exist, or is not a file.")
    if kind_of(place) is Kind.ZARR:
        raise _whole_slide("Zarr")
    place.entries()  # for the reason, if it cannot be listed
    raise ImageError("It is a folder, and not a tile. For a folder of tiles, use `pathembed patches`.")


def read_tile(place: StoragePath, with_profile: bool = False) -> Tile:
    """Errors do not always name the file."""
    require_file(place)
    if place.size <= _HELD_BYTES:
        place = _Held(place, place.read())
    kind = kind_of(place)
    if kind is Kind.PICTURE:
        if header := picture_header(place):
            require_tile_size(header[0])
        picture = read_picture(place)
        return Tile(picture.pixels, [], picture.profile() if with_profile else None)
    if kind not in (Kind.TIFF, Kind.UNKNOWN, Kind.FOREIGN, Kind.ZIP):
        raise _whole_slide(f"a {kind.name.replace('_', ' ')} file")
    if kind is Kind.TIFF and place.suffix not in ("", *TILE_SUFFIXES):
        raise _whole_slide(f"a {place.suffix} file")
    contents = contents_of(place, kind)  # Pillow would take the first of several channels for the whole image
    with _only_scene(contents) as slide:
        require_tile_size(slide.size)
        if len(slide.levels) > 1 or (max(slide.size) > USUAL_SIDE and TiffFile(place)[0].tile):
            raise _whole_slide(f"a tiled or pyramidal TIFF of {slide.size[0]:,} x {slide.size[1]:,} pixels")
        (pixels,) = slide.levels[0].source.read([Window(0, 0, *slide.size)])
        profile = slide.levels[0].source.profile() if with_profile else None
        return Tile(pixels, [*contents.warnings, *slide.warnings], profile)


def usual_tile_header(place: StoragePath) -> Header | None:
    """None for a file that is larger than tiles usually are, is stored as slides are, or cannot be read."""
    with contextlib.suppress(*TILE_FAILURES):
        if place.suffix not in TILE_SUFFIXES or place.size > _HELD_BYTES:
            return None
        kind, header = kind_of(place), None
        if kind is Kind.PICTURE and (found := picture_header(place)):
            header = Header(found[0], bool(found[1]))
        elif kind is Kind.TIFF and not TiffFile(place)[0].tile:
            with _only_scene(contents_of(place, kind)) as slide:
                header = Header(slide.size, bool(slide.mpp))
        return header if header and max(header.size) <= USUAL_SIDE else None
    return None


def _only_scene(contents: Contents) -> contextlib.AbstractContextManager[Slide]:
    if not contents.scenes:
        raise ImageError(f"It holds no image of tissue, only: {', '.join(contents.asides) or 'metadata'}.")
    if len(contents.scenes) > 1:
        raise _whole_slide(f"{len(contents.scenes)} scenes")
    return contents.scenes[0].open(0)


def require_tile_size(size: Size) -> None:
    if max(size) > _LONGEST_SIDE:
        raise _whole_slide(f"{size[0]:,} x {size[1]:,} pixels, where a tile has at most {_LONGEST_SIDE:,} a side")


def _whole_slide(evidence: str) -> ImageError:
    return ImageError(f"It is a whole slide ({evidence}), and was not shrunk to one patch. Use `pathembed embed`.")
