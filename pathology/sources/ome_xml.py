"""What OME-XML says of each image, in a TIFF's description, a companion file or beside a Zarr."""

import contextlib
import re
from dataclasses import dataclass

from lxml import etree

from pathembed.pathology.errors import SlideError
from pathembed.pathology.sources.bright_field import Channel
from pathembed.pathology.sources.scale import Scale, microns, stated

_DYE_ATTRIBUTES = ("Fluor", "ExcitationWavelength")
_METHOD_ATTRIBUTES = ("IlluminationType", "ContrastMethod", "AcquisitionMode")


@dataclass(frozen=True)
class Run:
    """A TiffData element: pages in a row."""

    first: dict[str, int]  # on each of the axes C, Z and T
    page: int
    count: int | None  # None is all of its file's
    file_name: str | None
    uuid: str | None


@dataclass(frozen=True)
class Image:
    name: str
    sizes: dict[str, int]  # of X, Y, C, Z and T
    order: str  # of C, Z and T, fastest first
    channels: list[Channel]
    scale: Scale | None
    bits: int | None  # that are used
    runs: list[Run]


@dataclass(frozen=True)
class Ome:
    images: list[Image]
    uuid: str | None
    kept_in: str | None  # the file that has the metadata, if this has only pixels


def parse_xml(data: bytes, encoding: str | None = None) -> etree._Element:
    return etree.fromstring(data, etree.XMLParser(encoding=encoding, resolve_entities=False, huge_tree=True))


def parse_ome(text: str | bytes, name: str) -> Ome:
    try:
        root = parse_xml(text.strip().encode(errors="replace"), "utf-8") if isinstance(text, str) else parse_xml(text)
        elsewhere = root.find("{*}BinaryOnly")
        return Ome(
            [
                _image(each, pixels)
                for each in root.iterfind("{*}Image")
                if (pixels := each.find("{*}Pixels")) is not None
            ],
            root.get("UUID"),
            None if elsewhere is None else elsewhere.attrib["MetadataFile"],
        )
    except (etree.XMLSyntaxError, KeyError, ValueError) as error:
        raise SlideError(f"The OME-XML of {name} is damaged ({error!r}). Export the slide again.") from error


def _image(image: etree._Element, pixels: etree._Element) -> Image:
    sizes = {axis: int(pixels.get(f"Size{axis}", "1")) for axis in "XYCZT"}
    order = pixels.get("DimensionOrder", "XYCZT")[2:]
    if min(sizes.values()) < 1 or sorted(order) != sorted("CZT"):
        raise ValueError(f"the sizes {sizes} in the order {order}")
    across, down = (microns(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "um")) for a in "XY")
    return Image(
        image.get("Name", ""),
        sizes,
        order,
        [_channel(each) for each in pixels.iterfind("{*}Channel")],
        stated(across, down, "OME's PhysicalSize"),
        int(pixels.get("SignificantBits", "0")) or None,
        [_run(each) for each in pixels.iterfind("{*}TiffData")],
    )


def _channel(channel: etree._Element) -> Channel:
    colour = None
    with contextlib.suppress(KeyError, ValueError):
        red, green, blue, _ = (int(channel.attrib["Color"]) % 2**32).to_bytes(4)
        colour = red, green, blue
    method = " ".join(channel.get(each, "") for each in _METHOD_ATTRIBUTES)
    # Scanners fill in a dye's fields for transmitted light too.
    name = channel.get("Name", "")
    if re.search(r"(?i)transmitted|bright ?field", f"{name} {method} {channel.get('Fluor')}"):
        return Channel(name, colour)
    return Channel(name, colour, method, has_dye=any(channel.get(each) for each in _DYE_ATTRIBUTES))


def _run(data: etree._Element) -> Run:
    count, file = data.get("PlaneCount") or data.get("NumPlanes"), data.find("{*}UUID")
    return Run(
        {axis: int(data.get(f"First{axis}", "0")) for axis in "CZT"},
        int(data.get("IFD", "0")),
        int(count) if count else 1 if "IFD" in data.attrib else None,
        None if file is None else file.get("FileName"),
        None if file is None else (file.text or "").strip(),
    )
