"""The scenes of an OME-Zarr (NGFF 0.1 to 0.5), alone or in bioformats2raw's layout."""

import contextlib
import functools
import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pathology.errors import SlideError
from pathology.places.place import Place
from pathology.sources import bright_field
from pathology.sources.bright_field import Channel
from pathology.sources.ome_xml import Image, parse_ome
from pathology.sources.scale import Scale, microns, stated, with_scale
from pathology.sources.slide import Contents, Scene, Slide, levels_of

MARKERS = (".zattrs", ".zgroup", ".zarray", "zarr.json")
_MOST_METADATA_BYTES = 64_000_000
_MOST_LEVELS = 32
# Zarr 2 names its codecs freely, and one that the library knows runs pickles.
_CODECS = {"blosc", "zlib", "gzip", "zstd", "lz4", "bz2", "lzma", "delta", "shuffle", "crc32", "crc32c", "adler32"}
_CODECS |= {"bytes", "transpose", "sharding_indexed"}
_REMEDY = "Convert the slide with bioformats2raw, or to a tiled TIFF."


@dataclass(frozen=True)
class _Image:
    folder: Place
    attributes: dict[str, Any]
    described: Image | None = None  # by the OME-XML beside it

    @property
    def name(self) -> str:
        return self.described.name if self.described else str(self.attributes["multiscales"][0].get("name") or "")


def is_zarr(folder: Place) -> bool:
    return any((folder / name).is_file() for name in MARKERS)


def zarr_contents(root: Place) -> Contents:
    with _parsing(root):
        images = list(_images(root))
        scenes = [
            Scene((root,), functools.partial(_open, each), each.name)
            for each in images
            if not bright_field.is_aside(each.name)
        ]
        return Contents("OME-Zarr", "zarr", scenes, [each.name for each in images if bright_field.is_aside(each.name)])


def metadata_files(root: Place) -> list[Place]:
    """All that can be found of a Zarr whose files cannot be listed."""
    with _parsing(root):
        images = list(_images(root))
        arrays = [each.folder.below(level["path"]) for each in images for level in _multiscale(each)["datasets"]]
    files = (folder / name for folder in (*(each.folder for each in images), *arrays) for name in MARKERS)
    return [each for each in files if each.is_file()]


@contextlib.contextmanager
def _parsing(folder: Place) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        raise SlideError(f"The metadata of {folder} is not valid OME-Zarr ({error!r:.200}). {_REMEDY}") from error


def _document(file: Place) -> Any:
    return json.loads(file.read(0, _MOST_METADATA_BYTES)) if file.is_file() else {}


def _attributes(folder: Place) -> Any:
    attributes = _document(folder / "zarr.json").get("attributes") or _document(folder / ".zattrs")
    return attributes.get("ome", attributes)


def _images(root: Place) -> Iterator[_Image]:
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


def _multiscale(image: _Image) -> Any:
    return image.attributes["multiscales"][0]


@contextlib.contextmanager
def _open(image: _Image, plane: int) -> Iterator[Slide]:
    from pathology.sources.zarr_arrays import ZarrSource  # the library takes a while to import

    warnings, described = list[str](), image.described
    with _parsing(image.folder):
        multiscale = _multiscale(image)
        axes = [{"name": each} if isinstance(each, str) else each for each in multiscale.get("axes") or "tczyx"]
        letters = "".join(map(_letter, axes))
        base, *others = (_array(image.folder.below(each["path"])) for each in multiscale["datasets"][:_MOST_LEVELS])
        sizes = dict(zip(letters, base.shape, strict=True))
        if len(sizes) < len(letters) or not {"x", "y"} <= set(sizes):
            raise ValueError(f"the axes {letters}")
        channels = _channels(image, sizes.get("c", 1))
        bright_field.require_no_fluorescence(channels + (described.channels if described else []))
        bright_field.require_one(sizes.get("t", 1), "time points")
        bright_field.require_one(sizes.get("?", 1), "steps on an axis that is not space, time or channel")
        order = bright_field.rgb_order(channels, warnings)
        bright_field.require_plain_samples(base.dtype.kind, 8 * base.dtype.itemsize, is_grey=len(order) == 1)
        z, is_deep = bright_field.choose_plane(sizes.get("z", 1), plane, warnings), base.dtype.itemsize == 2
        bits = described.bits if is_deep and described and described.bits in range(9, 16) else None

        def is_level(array: Any) -> bool:
            """Some writers halve the depth as well."""
            pairs = zip(letters, array.shape, strict=True)
            return array.dtype == base.dtype and all(axis in "yx" or side == sizes[axis] for axis, side in pairs)

        sources = [ZarrSource(each, letters, order, z, bits, warnings) for each in (base, *filter(is_level, others))]
        levels = levels_of(sources)
        if levels[0].source is not sources[0]:
            raise ValueError("its first level is not its finest")
        slide = with_scale(
            Slide(levels, None, warnings), _scale(multiscale, axes, letters), described.scale if described else None
        )
    bright_field.require_bright(slide, is_deep, is_split=len(order) > 1)
    yield slide


def _letter(axis: dict[str, Any]) -> str:
    name = axis["name"].lower()
    return {"channel": "c", "time": "t"}.get(axis.get("type", ""), name if name in ("t", "c", "z", "y", "x") else "?")


def _array(folder: Place) -> Any:
    from pathology.sources.zarr_arrays import open_array

    third = _document(folder / "zarr.json")
    if not (document := third or _document(folder / ".zarray")):
        raise SlideError(f"The level {folder} is missing. Copy the whole folder again.")
    steps = document["codecs"] if third else [document["compressor"], *(document.get("filters") or ())]
    if unknown := set(_codec_names(steps)) - _CODECS:
        raise SlideError(f"{folder} is compressed with {min(unknown)[:40]}, which is not read here. {_REMEDY}")
    return open_array(folder, 3 if third else 2)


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


def _scale(multiscale: Any, axes: list[dict[str, Any]], letters: str) -> Scale | None:
    """The finest level's own scale, times that of the whole image."""
    steps = [
        *multiscale["datasets"][0].get("coordinateTransformations", ()),
        *(multiscale.get("coordinateTransformations") or ()),
    ]
    if not (factors := [each["scale"] for each in steps if each["type"] == "scale"]):
        return None
    sizes = [1.0, 1.0]
    for factor in factors:
        sizes = [size * factor[letters.index(axis)] for size, axis in zip(sizes, "xy", strict=True)]
    across, down = (
        microns(size, axes[letters.index(axis)].get("unit")) for size, axis in zip(sizes, "xy", strict=True)
    )
    return stated(across, down, "Zarr's coordinate transformations")
