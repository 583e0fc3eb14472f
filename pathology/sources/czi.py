"""The scenes of a Zeiss CZI file, through Zeiss's own library."""

import contextlib
import functools
import struct
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from lxml import etree

from pathembed.pathology.errors import SlideError
from pathembed.pathology.source import Pixels, Window
from pathembed.pathology.sources import bright_field
from pathembed.pathology.sources.bright_field import Channel
from pathembed.pathology.sources.ome_xml import parse_xml
from pathembed.pathology.sources.openslide import TO_OME_TIFF, openslide_contents
from pathembed.pathology.sources.samples_to_rgb import to_rgb
from pathembed.pathology.sources.scale import microns, stated, with_scale
from pathembed.pathology.sources.segments import SegmentedSource
from pathembed.pathology.sources.slide import Contents, Scene, Slide, SlideLevel
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.paths import StoragePath
from pathembed.pathology.storage.temporary_copies import on_disk

MAGIC = b"ZISRAWFILE"
_SAMPLES = {"Gray8": ("u", 8), "Gray16": ("u", 16), "Bgr24": ("u", 8), "Bgr48": ("u", 16)}
_OTHER_AXES = {"T": "time points", "R": "rotations", "I": "illuminations", "H": "phases", "V": "views", "B": "blocks"}
_REGION_SIDE = 1024
_LEAST_COVER = 0.6  # of the area of the finest blocks, which overlap
_CACHE_BYTES = 96_000_000  # of decoded blocks, which overlap and do not line up with our regions
_MOST_BLOCK_PIXELS = 300_000_000


def czi_contents(place: StoragePath) -> Contents:
    try:
        import pylibCZIrw  # noqa: F401
    except ImportError:
        remedy = (
            f"For JPEG XR and stacks, install the extra pathembed[czi], in a checkout by `make czi`. Or: {TO_OME_TIFF}"
        )
        return openslide_contents("Zeiss CZI", (place,), remedy=remedy)
    with _index_of(place) as path, _blaming(place):
        file = _reader(path)
        numbers, xml = sorted(file.scenes_bounding_rectangle_no_pyramid), _metadata(file)
    titles = {each.get("Index"): each.get("Name", "") for each in xml.iterfind(".//Dimensions/S/Scenes/Scene")}
    scenes = [
        Scene((place,), functools.partial(_open, place, each), titles.get(str(each), "")) for each in numbers or [None]
    ]
    return Contents("Zeiss CZI", "pylibCZIrw", scenes, scenes_may_differ=False)


@contextlib.contextmanager
def _blaming(place: StoragePath) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, LookupError, TypeError, OverflowError, MemoryError, struct.error) as error:
        raise SlideError(f"{place.name} is cut off or damaged ({error}). Check that it was copied whole.") from error


@contextlib.contextmanager
def _index_of(place: StoragePath) -> Iterator[Path]:
    """A copy with only the header, the directory and the metadata, so that listing a bucket downloads no pixels."""
    with tempfile.NamedTemporaryFile(prefix="pathembed-") as copy:
        with _blaming(place):
            directory, metadata, _, attachments = struct.unpack("<qqiq", place.read(84, 28))
            for start in (0, *filter(None, (directory, metadata, attachments))):
                allotted, used = struct.unpack("<16xqq", place.read(max(0, start), 32))
                if not 0 <= start <= start + (used := used or allotted) <= place.size - 32:
                    raise ValueError("a part lies beyond its end")
                copy.seek(start)
                copy.write(place.read(start, 32 + max(used, 512)))
        copy.flush()
        yield Path(copy.name)


def _require_sound_blocks(file: StoragePath) -> None:
    """The library believes the sizes in a block's own header, and a wrong one takes the process down."""
    (start,) = struct.unpack("<q", file.read(84, 8))
    used, count = struct.unpack("<24xqi", file.read(start, 36))
    directory, position = file.read(start + 32, used or None), 128
    for _ in range(count):
        offset, dimensions = struct.unpack_from("<6xq14xi", directory, position)
        entry = directory[position : position + 32 + 20 * dimensions]
        head = file.read(max(0, offset), 48 + len(entry))
        sizes = struct.unpack_from("<32xiiq", head)
        end = offset + 32 + max(256, 16 + len(entry)) + sum(sizes)
        if dimensions < 2 or min(sizes) < 0 or end > file.size or _layout(head[48:]) != _layout(entry):
            raise ValueError(f"its block at byte {offset:,} does not match its directory")
        position += len(entry)


def _layout(entry: bytes) -> tuple[object, ...]:
    """A block's type of pixel, its compression, and its stored size. Writers let the rest differ."""
    (count,) = struct.unpack_from("<28xi", entry)
    stored = dict(struct.iter_unpack("<4s12xi", entry[32 : 32 + 20 * count]))
    return entry[:6], entry[18:22], count, stored.get(b"X\0\0\0"), stored.get(b"Y\0\0\0")


def _reader(path: Path) -> Any:
    """It closes with its last reference, so never under a read that runs ahead."""
    from pylibCZIrw import czi

    cache, masks = czi.CacheOptions(max_memory_usage=_CACHE_BYTES), czi.ReaderOptions(enable_mask_awareness=True)
    return czi.CziReader(str(path), cache_options=cache, reader_options=masks)


def _metadata(file: Any) -> etree._Element:
    try:
        return parse_xml(file.raw_metadata.encode(), "utf-8")
    except RuntimeError, etree.XMLSyntaxError:  # it is optional, and without it no scale is stated
        return etree.Element("ImageDocument")


@contextlib.contextmanager
def _open(place: StoragePath, scene: int | None, plane: int) -> Iterator[Slide]:
    with on_disk([place]) as path:
        with _blaming(place):
            _require_sound_blocks(DiskPath(path))
            slide = _slide(place, _reader(path), scene, plane)
        yield slide


def _slide(place: StoragePath, file: Any, scene: int | None, plane: int) -> Slide:
    warnings, xml, spans = list[str](), _metadata(file), file.total_bounding_box
    channels = [_channel(each) for each in xml.iterfind("Metadata/Information/Image/Dimensions/Channels/Channel")]
    bright_field.require_no_fluorescence(channels)
    if spans["C"][1] > 1:
        raise bright_field.too_many_channels(spans["C"][1])
    for axis, what in _OTHER_AXES.items():
        bright_field.require_one(spans.get(axis, (0, 1))[1], what)
    kind, bits = _SAMPLES.get(pixel_type := file.get_channel_pixel_type(0), ("f", 32))
    bright_field.require_plain_samples(kind, bits, is_grey=pixel_type.startswith("Gray"))
    used = int(xml.findtext("Metadata/Information/Image/ComponentBitCount") or 0)

    box = (
        file.total_bounding_rectangle_no_pyramid if scene is None else file.scenes_bounding_rectangle_no_pyramid[scene]
    )
    blocks = _blocks(file, scene)
    planes = sorted({z for z, _ in blocks})
    z = planes[bright_field.choose_plane(len(planes), plane, warnings)]
    where = {"scene": scene, "plane": {"Z": z}, "pixel_type": pixel_type}
    # A layer of the pyramid counts if it has no great gaps: there the library would decode the finest.
    factors = sorted(
        f for (at, f), area in blocks.items() if at == z and area >= _LEAST_COVER * blocks[z, 1] and f <= min(box[2:])
    )
    levels = [
        SlideLevel(_CziSource(place, file, Window(*box), f, where, used if bits == 16 and used > 8 else None), (f, f))
        for f in factors
    ]
    across, down = (microns(xml.findtext(f"Metadata/Scaling/Items/Distance[@Id='{a}']/Value"), "m") for a in "XY")
    if not levels or levels[0].downsample[0] != 1:
        raise ValueError("it has no pixels at full resolution")
    slide = with_scale(Slide(levels, None, warnings), stated(across, down, "CZI's scaling"))
    bright_field.require_bright(slide.levels[-1].source, is_deep=bits == 16, is_split=False)
    return slide


def _channel(channel: etree._Element) -> Channel:
    """ZEN names a dye and its wavelengths for transmitted light too, so only the method tells."""
    method = " ".join(
        channel.findtext(each) or "" for each in ("IlluminationType", "ContrastMethod", "AcquisitionMode")
    )
    return Channel(channel.get("Name", ""), method="" if "Brightfield" in method else method)


def _blocks(file: Any, scene: int | None) -> Counter[tuple[int, int]]:
    """For each focal plane and factor of shrinking, the area that the scene's blocks cover."""
    areas: Counter[tuple[int, int]] = Counter()

    def note(_: int, block: Any) -> bool:
        at, whole, stored = block.coordinate.to_dict(), block.logicalRect, block.physicalSize
        if not 0 < stored.w * stored.h <= _MOST_BLOCK_PIXELS:
            raise ValueError(f"a block claims {stored.w:,} x {stored.h:,} pixels")
        if at.get("S") == scene and whole.w >= stored.w:
            areas[at.get("Z", 0), round(whole.w / stored.w)] += whole.w * whole.h
        return True

    file.enumerate_subblocks(note)
    return areas


class _CziSource(SegmentedSource[np.ndarray]):
    def __init__(
        self, place: StoragePath, file: Any, box: Window, factor: int, where: dict[str, Any], bits: int | None
    ) -> None:
        super().__init__((box.width // factor, box.height // factor), (_REGION_SIDE, _REGION_SIDE))
        self._place, self._file, self._box = place, file, box
        self._factor, self._where, self._bits = factor, where, bits

    def _fetch(self, numbers: list[int]) -> list[np.ndarray]:
        return [self._region(each) for each in numbers]

    def _region(self, number: int) -> np.ndarray:
        x, y, width, height = (each * self._factor for each in self.inside(number))
        region = self._box.x + x, self._box.y + y, width, height
        with _blaming(self._place):
            return np.asarray(self._file.read(region, zoom=1 / self._factor, background_pixel=(1, 1, 1), **self._where))

    def _decode(self, number: int, fetched: np.ndarray) -> Pixels:
        """What was not scanned is at the type's top, whatever the camera's is. A zoom may round a size down."""
        missing = np.maximum(0, np.subtract(self.inside(number)[:1:-1], fetched.shape[:2]))
        samples = np.pad(fetched[..., ::-1], [(0, missing[0]), (0, missing[1]), (0, 0)], mode="edge")
        if self._bits:
            samples[samples == 65535] = 2**self._bits - 1
        return to_rgb(samples, self._bits)
