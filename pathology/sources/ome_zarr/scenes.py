"""The scenes of an OME-Zarr (NGFF 0.1 to 0.5), alone or in bioformats2raw's layout."""

import contextlib
import functools
import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pathembed.pathology.errors import SlideError
from pathembed.pathology.sources import bright_field, levels_and_labels
from pathembed.pathology.sources.bright_field import Channel
from pathembed.pathology.sources.downsample import downsample
from pathembed.pathology.sources.ome_xml import Image, parse_ome
from pathembed.pathology.sources.scale import Scale, microns, stated, with_scale
from pathembed.pathology.sources.slide import Contents, Scene, Slide, SlideLevel
from pathembed.pathology.storage.paths import StoragePath

MARKERS = (".zattrs", ".zgroup", ".zarray", "zarr.json")
_MOST_METADATA_BYTES = 64_000_000
_MOST_LEVELS = 32
# Zarr 2 names its codecs freely, and one that the library knows runs pickles.
_CODECS = {"blosc", "zlib", "gzip", "zstd", "lz4", "bz2", "lzma", "delta", "shuffle", "crc32", "crc32c", "adler32"}
_CODECS |= {"bytes", "transpose", "sharding_indexed"}
_REMEDY = "Convert the slide with bioformats2raw, or to a tiled TIFF."


@dataclass(frozen=True)
class _Image:
    folder: StoragePath
    attributes: dict[str, Any]
    described: Image | None = None  # by the OME-XML beside it

    @property
    def name(self) -> str:
        return self.described.name if self.described else str(self.multiscale.get("name") or "")

    @property
    def multiscale(self) -> Any:
        return self.attributes["multiscales"][0]

    @property
    def levels(self) -> list[StoragePath]:
        return [self.folder.below(each["path"]) for each in self.multiscale["datasets"][:_MOST_LEVELS]]

    @property
    def axes(self) -> list[dict[str, Any]]:
        return [{"name": each} if isinstance(each, str) else each for each in self.multiscale.get("axes") or "tczyx"]

    @property
    def letters(self) -> str:
        letters = "".join(map(_letter, self.axes))
        if len(set(letters)) < len(letters) or not {"x", "y"} <= set(letters):
            raise ValueError(f"the axes {letters}")
        return letters


def is_zarr(folder: StoragePath) -> bool:
    return any((folder / name).is_file() for name in MARKERS)


def describes_images(folder: StoragePath) -> bool:
    """A group that does not is a folder like any other."""
    with _parsing(folder):
        return bool({"multiscales", "bioformats2raw.layout", "plate", "well"} & set(_attributes(folder)))


def is_array(folder: StoragePath) -> bool:
    with _parsing(folder):
        return bool(_array_document(folder))


def zarr_contents(root: StoragePath) -> Contents:
    with _parsing(root):
        found = levels_and_labels.arrange([_arranged(each) for each in _images(root)])
        scenes = [Scene((root,), functools.partial(_open, image), image.name) for image, *_ in found.scans]
        return Contents("OME-Zarr", "zarr", scenes, found.asides, found.warnings)


def _arranged(image: _Image) -> levels_and_labels.Image[_Image]:
    """Each is a kind of its own, since an image holds its levels."""
    shape = _array_document(image.levels[0]).get("shape") or [1] * len(image.letters)
    width, height = (max(1, int(shape[image.letters.index(axis)])) for axis in "xy")
    scale = _scale(image) or (image.described.scale if image.described else None)
    mpp = scale.mpp[0] if scale else None
    return levels_and_labels.Image(
        image, (width, height), image.name, mpp, has_levels=len(image.levels) > 1, kind=id(image)
    )


def metadata_files(root: StoragePath) -> list[StoragePath]:
    """All that can be found of a Zarr whose files cannot be listed."""
    with _parsing(root):
        folders = [folder for each in _images(root) for folder in (each.folder, *each.levels)]
    files = (folder / name for folder in folders for name in MARKERS)
    return [each for each in files if each.is_file()]


@contextlib.contextmanager
def _parsing(folder: StoragePath) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        raise SlideError(f"The metadata of {folder} is not valid OME-Zarr ({error!r:.200}). {_REMEDY}") from error


def _document(file: StoragePath) -> Any:
    return json.loads(file.read(0, _MOST_METADATA_BYTES)) if file.is_file() else {}


def _attributes(folder: StoragePath) -> Any:
    attributes = _document(folder / "zarr.json").get("attributes") or _document(folder / ".zattrs")
    return attributes.get("ome", attributes)


def _images(root: StoragePath) -> Iterator[_Image]:
    attributes = _attributes(root)
    if "multiscales" in attributes:
        yield _Image(root, attributes)
        return
    if "plate" in attributes or "well" in attributes:
        raise SlideError(f"{root.name} is a plate of wells, not a slide. Name the folder of one of its images.")
    if "bioformats2raw.layout" not in attributes:
        raise SlideError(f"{root.name} is Zarr without OME's metadata, so its axes are unknown. {_REMEDY}")
    xml = root / "OME" / "METADATA.ome.xml"
    described = parse_ome(xml.read(0, _MOST_METADATA_BYTES), root.name).images if xml.is_file() else []
    listed = _attributes(root / "OME").get("series")
    for index, path in enumerate(listed or map(str, itertools.count())):
        if "multiscales" not in (attributes := _attributes(root.below(path))):
            if listed or index < max(1, len(described)):
                raise SlideError(f"The image {path} of {root.name} is missing. Copy the whole folder again.")
            return
        yield _Image(root.below(path), attributes, described[index] if index < len(described) else None)


@contextlib.contextmanager
def _open(image: _Image, plane: int) -> Iterator[Slide]:
    from pathembed.pathology.sources.ome_zarr.source import ZarrSource

    warnings, described = list[str](), image.described
    with _parsing(image.folder):
        letters, arrays = image.letters, [_array(each) for each in image.levels]
        sizes, depth = dict(zip(letters, arrays[0].shape, strict=True)), arrays[0].dtype
        channels = _channels(image, sizes.get("c", 1))
        bright_field.require_no_fluorescence(channels + (described.channels if described else []))
        bright_field.require_one(sizes.get("t", 1), "time points")
        bright_field.require_one(sizes.get("?", 1), "steps on an axis that is not space, time or channel")
        order = bright_field.rgb_order(channels, warnings)
        bright_field.require_plain_samples(depth.kind, 8 * depth.itemsize, is_grey=len(order) == 1)
        z = bright_field.choose_plane(sizes.get("z", 1), plane, warnings)
        bits = described.bits if described and described.bits in range(9, 16) else None

        base = ZarrSource(arrays[0], letters, order, z, bits, warnings)
        levels = [SlideLevel(base, (1, 1))]
        for index, array in enumerate(arrays[1:], 1):
            # Some writers halve the number of focal planes as well.
            pairs = zip(letters, array.shape, strict=True)
            if array.dtype == depth and all(axis in "yx" or side == sizes[axis] for axis, side in pairs):
                source = ZarrSource(array, letters, order, z, bits, warnings)
                ratio = _steps(image, index)[0] / _steps(image, 0)[0]
                if factor := downsample(base.size, source.size, ratio, source.segments.tile_size):
                    levels.append(SlideLevel(source, (factor, factor)))
                elif source.size[0] > base.size[0]:
                    raise ValueError("its first level is not its finest")
        levels.sort(key=lambda each: each.downsample)
        slide = with_scale(Slide(levels, None, warnings), _scale(image), described.scale if described else None)
    bright_field.require_bright(slide.levels[-1].source, is_deep=depth.itemsize == 2, is_split=len(order) > 1)
    yield slide


def _letter(axis: dict[str, Any]) -> str:
    name = axis["name"].lower()
    return {"channel": "c", "time": "t"}.get(axis.get("type", ""), name if name in ("t", "c", "z", "y", "x") else "?")


def _array_document(folder: StoragePath) -> Any:
    third = _document(folder / "zarr.json")
    return third if third.get("node_type") == "array" else _document(folder / ".zarray")


def _array(folder: StoragePath) -> Any:
    from pathembed.pathology.sources.ome_zarr.source import open_array

    if not (document := _array_document(folder)):
        raise SlideError(f"The level {folder} is missing. Copy the whole folder again.")
    is_third = "node_type" in document
    steps = document["codecs"] if is_third else [document["compressor"], *(document.get("filters") or ())]
    if unknown := set(_codec_names(steps)) - _CODECS:
        raise SlideError(f"{folder} is compressed with {min(unknown)[:40]}, which is not read here. {_REMEDY}")
    return open_array(folder, 3 if is_third else 2)


def _codec_names(steps: list[Any]) -> Iterator[str]:
    for step in filter(None, steps):
        if isinstance(step, str):
            yield step
            continue
        yield from (step[key].removeprefix("numcodecs.") for key in ("id", "name") if key in step)
        yield from _codec_names(
            [each for key in ("codecs", "index_codecs") for each in step.get("configuration", {}).get(key, ())]
        )


def _channels(image: _Image, count: int) -> list[Channel]:
    if count > 3:
        raise bright_field.too_many_channels(count)
    listed = (image.attributes.get("omero") or {}).get("channels") or []
    if len(listed) != count:
        listed = [{}] * count
    channels = []
    for each in listed:
        colour = tuple(bytes.fromhex(str(each.get("color") or "").removeprefix("#"))[:3])
        channels.append(Channel(str(each.get("label") or ""), (colour[0], colour[1], colour[2]) if colour else None))
    return channels


def _steps(image: _Image, level: int) -> list[float]:
    """A level's own scale across and down, times that of the whole image; in the axes' units."""
    steps = [1.0, 1.0]
    for holder in (image.multiscale["datasets"][level], image.multiscale):
        for each in holder.get("coordinateTransformations") or ():
            if each["type"] == "scale":
                steps = [
                    step * each["scale"][image.letters.index(axis)] for step, axis in zip(steps, "xy", strict=True)
                ]
    return steps


def _scale(image: _Image) -> Scale | None:
    if not image.multiscale["datasets"][0].get("coordinateTransformations"):
        return None
    units = [image.axes[image.letters.index(axis)].get("unit") for axis in "xy"]
    across, down = map(microns, _steps(image, 0), units)
    return stated(across, down, "Zarr's coordinate transformations")
