"""What an OME-Zarr (NGFF 0.1 to 0.5) says of its images, alone or in bioformats2raw's layout."""

import contextlib
import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pathembed.pathology.errors import SlideError
from pathembed.pathology.sources import bright_field
from pathembed.pathology.sources.bright_field import Channel
from pathembed.pathology.sources.ome_xml import Image, parse_ome
from pathembed.pathology.sources.scale import Scale, microns, stated
from pathembed.pathology.storage.paths import StoragePath

MARKERS = (".zattrs", ".zgroup", ".zarray", "zarr.json")
_MOST_METADATA_BYTES = 64_000_000
_MOST_LEVELS = 32
CONVERT = "Convert the slide with bioformats2raw, or to a tiled TIFF."


@dataclass(frozen=True)
class ZarrImage:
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
    with parsing(folder):
        return bool({"multiscales", "bioformats2raw.layout", "plate", "well"} & set(_attributes(folder)))


def is_array(folder: StoragePath) -> bool:
    with parsing(folder):
        return bool(array_document(folder))


def metadata_files(root: StoragePath) -> list[StoragePath]:
    """All that can be found of a Zarr whose files cannot be listed."""
    with parsing(root):
        folders = [folder for each in images_in(root) for folder in (each.folder, *each.levels)]
    files = (folder / name for folder in folders for name in MARKERS)
    return [each for each in files if each.is_file()]


@contextlib.contextmanager
def parsing(folder: StoragePath) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        raise SlideError(f"The metadata of {folder} is not valid OME-Zarr ({error!r:.200}). {CONVERT}") from error


def _document(file: StoragePath) -> Any:
    return json.loads(file.read(0, _MOST_METADATA_BYTES)) if file.is_file() else {}


def _attributes(folder: StoragePath) -> Any:
    attributes = _document(folder / "zarr.json").get("attributes") or _document(folder / ".zattrs")
    return attributes.get("ome", attributes)


def images_in(root: StoragePath) -> Iterator[ZarrImage]:
    attributes = _attributes(root)
    if "multiscales" in attributes:
        yield ZarrImage(root, attributes)
        return
    if "plate" in attributes or "well" in attributes:
        raise SlideError(f"{root.name} is a plate of wells, not a slide. Name the folder of one of its images.")
    if "bioformats2raw.layout" not in attributes:
        raise SlideError(f"{root.name} is Zarr without OME's metadata, so its axes are unknown. {CONVERT}")
    xml = root / "OME" / "METADATA.ome.xml"
    described = parse_ome(xml.read(0, _MOST_METADATA_BYTES), root.name).images if xml.is_file() else []
    listed = _attributes(root / "OME").get("series")
    for index, path in enumerate(listed or map(str, itertools.count())):
        if "multiscales" not in (attributes := _attributes(root.below(path))):
            if listed or index < max(1, len(described)):
                raise SlideError(f"The image {path} of {root.name} is missing. Copy the whole folder again.")
            return
        yield ZarrImage(root.below(path), attributes, described[index] if index < len(described) else None)


def _letter(axis: dict[str, Any]) -> str:
    name = axis["name"].lower()
    return {"channel": "c", "time": "t"}.get(axis.get("type", ""), name if name in ("t", "c", "z", "y", "x") else "?")


def array_document(folder: StoragePath) -> Any:
    third = _document(folder / "zarr.json")
    return third if third.get("node_type") == "array" else _document(folder / ".zarray")


def channels_of(image: ZarrImage, count: int) -> list[Channel]:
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


def steps_of(image: ZarrImage, level: int) -> list[float]:
    """A level's own scale across and down, times that of the whole image; in the axes' units."""
    steps = [1.0, 1.0]
    for holder in (image.multiscale["datasets"][level], image.multiscale):
        for each in holder.get("coordinateTransformations") or ():
            if each["type"] == "scale":
                steps = [
                    step * each["scale"][image.letters.index(axis)] for step, axis in zip(steps, "xy", strict=True)
                ]
    return steps


def scale_of(image: ZarrImage) -> Scale | None:
    if not image.multiscale["datasets"][0].get("coordinateTransformations"):
        return None
    units = [image.axes[image.letters.index(axis)].get("unit") for axis in "xy"]
    across, down = map(microns, steps_of(image, 0), units, strict=True)
    return stated(across, down, "Zarr's coordinate transformations")
