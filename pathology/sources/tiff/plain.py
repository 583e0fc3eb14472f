"""The scenes of a TIFF without OME-XML: generic, Aperio, Ventana, Akoya, Huron or ImageJ."""

import contextlib
import functools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pathology.errors import SlideError
from pathology.sources import bright_field
from pathology.sources.bright_field import Channel
from pathology.sources.scale import Scale, microns, stated, with_scale
from pathology.sources.slide import Contents, Scene, Slide
from pathology.sources.tiff.pages import Page, TiffFile
from pathology.sources.tiff.scan import Pyramid, level_factor, resolution_in, scan_slide, tagged_scale

XMP = 700
_OVERVIEW_FACTOR, _FINEST_OVERVIEW = 4.5, 2  # times the finest scene's microns per pixel, and microns per pixel

Stack = list[Page]  # pages of one size: focal planes, or channels


@dataclass
class _Scan:
    levels: list[Stack]

    @property
    def base(self) -> Page:
        return self.levels[0][0]

    def pyramid(self, index: int) -> Pyramid:
        whole = [stack for stack in self.levels if len(stack) == len(self.levels[0])]
        pages = {each.size: each for stack in reversed(whole) for each in stack[index].with_subpages()}
        return sorted(pages.values(), key=lambda each: -each.size[0])


def plain_contents(file: TiffFile, warnings: list[str]) -> Contents:
    asides, stacks = list[str](), dict[object, Stack]()
    for page in file:
        if name := _aside_name(page):
            asides.append(name)
        else:
            stacks.setdefault((page.size, page.tags.samplesperpixel, page.tags.is_tiled), []).append(page)
    scans: list[_Scan] = []
    for stack in sorted(stacks.values(), key=lambda each: -each[0].size[0]):
        page = stack[0]
        if owner := next((each for each in scans if _is_level_of(page, each)), None):
            owner.levels.append(stack)
        elif scans and (page.tags.is_reduced or (scans[0].base.tags.is_tiled and not page.tags.is_tiled)):
            asides.append(f"a picture of {page.size[0]} x {page.size[1]}")
        elif scans and _is_overview(page, scans[0].base):
            asides.append(f"an overview of {page.size[0]} x {page.size[1]}")
            warnings.append(f"A page of {page.size[0]} x {page.size[1]} was taken for an overview, and not embedded.")
        else:
            scans.append(_Scan([stack]))
    order = {page: index for index, page in enumerate(file)}
    scans.sort(key=lambda each: order[each.base])
    scenes = [Scene((file.place,), functools.partial(_open, each)) for each in scans]
    return Contents(_dialect(file[0]), "tifffile", scenes, asides, warnings)


def _dialect(first: Page) -> str:
    names = {"svs": "Aperio SVS", "qpi": "Akoya QPTIFF", "imagej": "ImageJ TIFF"}
    found = (name for flag, name in names.items() if getattr(first.tags, f"is_{flag}"))
    return "Ventana TIFF" if "<iScan" in first.text(XMP) else next(found, "TIFF")


def _aside_name(page: Page) -> str | None:
    """By the word that its writer gives it: alone, on Aperio's second line, or in Akoya's XML."""
    text = page.tags.description
    words = [text, *re.findall(r"^Aperio.*\s+(label|macro) \d+x\d+", text), *re.findall(r"<ImageType>(\w+)<", text)]
    if page.tags.is_mask:
        return "mask"
    if page.tags.is_ndpi and (page.value(65421) or 0) < 0:  # in place of a magnification
        return "macro"
    return next((each for each in words if len(each) < 40 and bright_field.is_aside(each)), None)


def _is_level_of(page: Page, scan: _Scan) -> bool:
    base, coarsest = scan.base, scan.levels[-1][0]
    is_ventana = page.tags.description.startswith("level=") and base.tags.description.startswith("level=")
    if is_ventana or (base.tags.is_ndpi and level_factor(base, page)):
        return True
    if page.tags.is_tiled != base.tags.is_tiled or not level_factor(base, page):
        return False
    if page.tags.is_reduced or base.tags.is_svs or base.tags.is_qpi:
        return True
    try:
        large, small = (scan_slide([[each]], []).levels[0].source for each in (coarsest, page))
        return bright_field.shows_the_same(large, small)
    except SlideError:  # it is met again, and reported, when the scan is opened
        return True


def _is_overview(page: Page, largest: Page) -> bool:
    """An unnamed page that is far coarser than the largest, or that alone has no scale."""
    ours, theirs = tagged_scale(page), _scale(largest)
    if not theirs:
        return False
    return not ours or ours.mpp[0] > max(_OVERVIEW_FACTOR * theirs.mpp[0], _FINEST_OVERVIEW)


@contextlib.contextmanager
def _open(scan: _Scan, plane: int) -> Iterator[Slide]:
    base, warnings = scan.base, list[str]()
    with base.file.parsing():
        planes, channels = _layout(scan.levels[0])
        bright_field.require_no_fluorescence(channels)
        order = bright_field.rgb_order(channels, warnings)
        chosen, depth = divmod(
            bright_field.choose_plane(len(planes) * base.tags.imagedepth, plane, warnings), base.tags.imagedepth
        )
        slide = scan_slide([scan.pyramid(planes[chosen][index]) for index in order], warnings, depth)
        slide = with_scale(slide, _scale(base))
    yield slide


def _layout(stack: Stack) -> tuple[list[list[int]], list[Channel]]:
    """For each focal plane, the index of each channel's page; and the channels."""
    first = stack[0]
    if first.tags.is_ndpi:  # the plane that the scanner focused on comes first
        heights = [each.value(65424) or 0 for each in stack]
        return [[index] for index in sorted(range(len(stack)), key=lambda n: (heights[n] != 0, heights[n]))], [
            Channel()
        ]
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
    metadata = first.file[0].value(50839)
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
