"""The scenes of a TIFF without OME-XML: generic, Aperio, Ventana, Akoya, Huron or ImageJ."""

import contextlib
import functools
import json
import re
from collections.abc import Iterator

import numpy as np

from pathembed.pathology.errors import SlideError
from pathembed.pathology.sources import bright_field
from pathembed.pathology.sources.bright_field import Channel
from pathembed.pathology.sources.levels_and_labels import Image, arrange, is_aside
from pathembed.pathology.sources.scale import Scale, microns, stated, with_scale
from pathembed.pathology.sources.slide import Contents, Scene, Slide
from pathembed.pathology.sources.tiff.pages import NDPI_FOCUS, NDPI_MAGNIFICATION, XMP, Page, TiffFile
from pathembed.pathology.sources.tiff.scan import pyramid_of, resolution_in, scan_slide, tagged_scale, ventana_factor

_IMAGEJ_METADATA = 50839
_MACRO = 8  # Aperio's bit in NewSubfileType

Stack = list[Page]  # pages of one size: focal planes, or channels


def plain_contents(file: TiffFile, warnings: list[str]) -> Contents:
    stacks: dict[object, Stack] = {}
    for page in file:
        key = page.size, page.tags.samplesperpixel, page.tags.is_tiled, _is_reduced(page), _aside_name(page)
        stacks.setdefault(key, []).append(page)
    finest = next((each for each in file if each.tags.description.startswith("level=0")), file[0])
    found = arrange([_image(stack, finest) for stack in stacks.values()])
    scenes = [Scene((file.place,), functools.partial(_open, each)) for each in found.scans]
    return Contents(_dialect(file[0]), "tifffile", scenes, found.asides, [*warnings, *found.warnings])


def _is_reduced(page: Page) -> bool:
    """Some writers mark even the first page so. Some scanners mark none, and have only one scan in a file."""
    first = page.file[0]
    has_one_scan = first.tags.is_svs or first.tags.is_qpi or first.tags.is_ndpi
    is_like_first = page.size == first.size and (first.tags.is_tiled or not first.tags.is_reduced)
    return (page.tags.is_reduced or has_one_scan) and not is_like_first


def _image(stack: Stack, finest: Page) -> Image[Stack]:
    page, scale = stack[0], _scale(stack[0])
    return Image(
        stack,
        page.size,
        _aside_name(page),
        scale.mpp[0] if scale else None,
        page.tile,
        has_levels=bool(page.tags.subifds),
        is_reduced=_is_reduced(page),
        factor=ventana_factor(finest, page),
        kind=page.tags.samplesperpixel >= 3,
        pixels=lambda: scan_slide([[page]], []).levels[0].source,
    )


def _dialect(first: Page) -> str:
    names = {"svs": "Aperio SVS", "qpi": "Akoya QPTIFF", "imagej": "ImageJ TIFF"}
    found = (name for flag, name in names.items() if getattr(first.tags, f"is_{flag}"))
    return "Ventana TIFF" if "<iScan" in first.text(XMP) else next(found, "TIFF")


def _aside_name(page: Page) -> str:
    """By the word that its writer gives it: alone, on Aperio's second line, or in Akoya's XML."""
    text = page.tags.description
    words = [text, *re.findall(r"^Aperio.*\s+(label|macro) \d+x\d+", text), *re.findall(r"<ImageType>(\w+)<", text)]
    if page.tags.is_mask:
        return "mask"
    if page.tags.subfiletype & _MACRO or (page.tags.is_ndpi and (page.value(NDPI_MAGNIFICATION) or 0) < 0):
        return "macro"
    return next((each for each in words if len(each) < 40 and is_aside(each)), "")


@contextlib.contextmanager
def _open(levels: list[Stack], plane: int) -> Iterator[Slide]:
    base, warnings = levels[0][0], list[str]()
    with base.file.parsing():
        planes, channels = _layout(levels[0])
        bright_field.require_no_fluorescence(channels)
        order = bright_field.rgb_order(channels, warnings)
        chosen, depth = divmod(
            bright_field.choose_plane(len(planes) * base.tags.imagedepth, plane, warnings), base.tags.imagedepth
        )
        whole = [stack for stack in levels if len(stack) == len(levels[0])]
        pyramids = [pyramid_of([stack[planes[chosen][channel]] for stack in whole]) for channel in order]
        slide = with_scale(scan_slide(pyramids, warnings, depth), _scale(base))
    yield slide


def _layout(stack: Stack) -> tuple[list[list[int]], list[Channel]]:
    """For each focal plane, the index of each channel's page; and the channels."""
    first = stack[0]
    if first.tags.is_ndpi:  # the plane that the scanner focused on comes first
        heights = [each.value(NDPI_FOCUS) or 0 for each in stack]
        order = sorted(range(len(stack)), key=lambda index: (heights[index] != 0, heights[index]))
        return [[index] for index in order], [Channel()]
    if first.tags.is_qpi and first.tags.samplesperpixel == 1:
        names = (re.search(r"<Name>([^<]*)<", each.tags.description) for each in stack)
        return [list(range(len(stack)))], [Channel(name[1] if name else "", has_dye=True) for name in names]
    axes = _stated_axes(first.file[0], len(stack))
    if not axes and len(stack) > 1 and first.tags.samplesperpixel < 3 and not first.tags.is_svs:
        raise bright_field.too_many_channels(len(stack), "grey pages of one size")
    axes = axes or {"Z": len(stack)}
    bright_field.require_one(axes.get("T", 1), "time points")
    if first.tags.samplesperpixel >= 3:
        bright_field.require_one(axes.get("C", 1), "channels, each in colour")
    if (claimed := int(np.prod(list(axes.values())))) != len(stack):
        raise SlideError(
            f"{first.file.place.name} claims {claimed} planes, and has pages for {len(stack)}. Export one."
        )
    indices = np.arange(len(stack)).reshape(list(axes.values()))
    indices = np.moveaxis(indices, list(axes).index("C"), -1) if "C" in axes else indices[..., None]
    return indices.reshape(-1, indices.shape[-1]).tolist(), _channels(first, indices.shape[-1])


def _stated_axes(first: Page, pages: int) -> dict[str, int]:
    """Those that pages run along, slowest first, as ImageJ or tifffile describes them."""
    if imagej := _imagej(first):
        sizes = {"T": "frames", "Z": "slices", "C": "channels"}
        axes = {axis: int(imagej[key]) for axis, key in sizes.items() if key in imagej}
        # ImageJ calls any stack of grey pictures slices, though they may be channels.
        return axes if "C" in axes or first.tags.samplesperpixel >= 3 or "spacing" in imagej or "T" in axes else {}
    with contextlib.suppress(ValueError, KeyError, TypeError):
        shaped = json.loads(first.tags.description)
        axes = {axis: int(size) for axis, size in zip(shaped["axes"], shaped["shape"], strict=True) if axis in "TZC"}
        return axes if np.prod(list(axes.values())) == pages else {}
    return {}


def _imagej(page: Page) -> dict[str, str]:
    return dict(line.partition("=")[::2] for line in (page.tags.imagej_description or "").splitlines())


def _channels(first: Page, count: int) -> list[Channel]:
    """ImageJ keeps a table of colours for each."""
    metadata = first.file[0].value(_IMAGEJ_METADATA)
    tables = metadata.get("LUTs", []) if isinstance(metadata, dict) else []
    colours = [tuple(each[:, -1].tolist()) for each in tables] if count > 1 and len(tables) == count else [None] * count
    return [Channel(colour=each) for each in colours]


def _scale(page: Page) -> Scale | None:
    """A scanner's own statement, else the resolution tags; which scanners also fill with anything."""
    first = page.file[0]
    aperio = re.findall(r"\|\s*MPP\s*=\s*([^|;\s]+)", page.tags.description) if page.tags.is_svs else []
    ventana = re.findall(r"ScanRes\s*=\s*[\"']([^\"']+)", first.text(XMP) + page.text(XMP))
    unit = _imagej(first).get("unit", "").replace("\\u00B5", "u").replace("\\u00b5", "u")
    own = (
        stated(microns(aperio[-1], "um") if aperio else None, None, "Aperio's description")
        or stated(microns(ventana[0], "um") if ventana else None, None, "Ventana's ScanRes")
        or resolution_in(page, unit, "ImageJ's unit")
    )
    return own or tagged_scale(page)
