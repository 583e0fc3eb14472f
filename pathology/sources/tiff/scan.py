"""From the pages of one scan, at one focal plane, to a slide."""

from collections.abc import Sequence

from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT, SAMPLEFORMAT

from pathembed.pathology.errors import SlideError
from pathembed.pathology.sources import bright_field
from pathembed.pathology.sources.downsample import downsample
from pathembed.pathology.sources.picture.slide import TO_TILED_TIFF, fits_in_memory, read_picture
from pathembed.pathology.sources.scale import Scale, microns, stated
from pathembed.pathology.sources.slide import Slide, SlideLevel
from pathembed.pathology.sources.tiff.codecs import undecodable
from pathembed.pathology.sources.tiff.pages import Page
from pathembed.pathology.sources.tiff.source import TiffSource

Pyramid = list[Page]  # finest first

_GREYS = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.PALETTE)
_KINDS: dict[int, str] = {SAMPLEFORMAT.UINT: "u", SAMPLEFORMAT.VOID: "u", SAMPLEFORMAT.INT: "i"}
_SCANNERS_MPP = (0.2, 0.6)  # 40x and 20x
_ORIENTATION, _MAX_SAMPLE_VALUE = 274, 281


def scan_slide(channels: Sequence[Pyramid], warnings: list[str], depth: int = 0, bits: int | None = None) -> Slide:
    """`channels` is one pyramid, or those of red, green and blue. `depth` is the plane within a page of several."""
    base = channels[0][0]
    for pyramid in channels:
        _require_colour_or_grey(pyramid[0], is_alone=len(channels) == 1)
    # Pillow knows rare kinds, and turns a picture as its tags say. It reads only a whole first page.
    suits_pillow = len(channels) == 1 and not depth and base is base.file[0] and fits_in_memory(base.size)
    problem = next(filter(None, (undecodable(pyramid[0]) for pyramid in channels)), None)
    if suits_pillow and (problem or (not base.tags.is_tiled and base.value(_ORIENTATION) in range(2, 9))):
        return Slide([SlideLevel(read_picture(base.file.place, problem), (1, 1))], None, warnings)
    if problem:
        raise SlideError(f"{base.file.place.name} has {problem}, which is not read here. {TO_TILED_TIFF}")
    if base.value(_ORIENTATION) in range(2, 9):
        warnings.append("The file asks to be turned or mirrored. It was read, and coordinates are, as it is stored.")
    is_deep = base.tags.bitspersample == 16
    bits = (bits or _stated_bits(base)) if is_deep else None
    slide = Slide(_levels(channels, depth, bits if bits in range(9, 16) else None, warnings), None, warnings)
    bright_field.require_bright(slide.levels[-1].source, is_deep, is_split=len(channels) > 1)
    return slide


def tagged_scale(page: Page) -> Scale | None:
    unit = {None: "inch", RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "cm", RESUNIT.MILLIMETER: "mm", 5: "um"}
    scale = resolution_in(page, unit.get(page.value(296)), "its resolution tags")
    # wsic, which writes through tifffile, used to put pixels a metre where the tag wants them a centimetre.
    is_like_wsic = page.tags.software == "tifffile.py" and page.tags.is_shaped and page.tags.samplesperpixel >= 3
    if scale and is_like_wsic and page.value(296) == RESUNIT.CENTIMETER:
        metric = resolution_in(page, "m", "its resolution tags, read as pixels a metre")
        if metric and _SCANNERS_MPP[0] <= metric.mpp[0] <= _SCANNERS_MPP[1]:
            return metric._replace(
                caveat=f"The slide states {scale.mpp[0]:g} µm a pixel, which no light microscope has. That is a known "
                f"converter's wrong unit, so {metric.mpp[0]:g} was used. If it is not right, give --slide-mpp."
            )
    return scale


def resolution_in(page: Page, unit: str | None, source: str) -> Scale | None:
    ratios = [each if isinstance(each, tuple) and len(each) == 2 else (0, 0) for each in map(page.value, (282, 283))]
    across, down = (microns(length / dots, unit) if dots else None for dots, length in ratios)
    return stated(across, down, source)


def pyramid_of(pages: Sequence[Page]) -> Pyramid:
    """A scan's pages with their subpages, one of each size."""
    by_size = {each.size: each for page in reversed(pages) for each in page.with_subpages()}
    return sorted(by_size.values(), key=lambda each: -each.size[0])


def _levels(channels: Sequence[Pyramid], depth: int, bits: int | None, warnings: list[str]) -> list[SlideLevel]:
    base, levels = channels[0][0], list[SlideLevel]()
    for pages in zip(*channels, strict=False):
        factor = _factor(base, pages[0]) if levels else 1
        if not factor or any(_kind(each) != _kind(base) or undecodable(each) for each in pages):
            continue
        source = TiffSource(pages, depth, bits, base)
        if source.empty_tiles and not levels:
            warnings.append(
                f"The file stores nothing for {source.empty_tiles:,} of its tiles, which are read as white."
            )
        if not (source.empty_tiles and base.tags.is_svs and levels):
            levels.append(SlideLevel(source, (factor, factor)))
        if source.empty_tiles and base.tags.is_svs:  # a fault of Aperio's encoder, which spoils the levels made from it
            break
    return levels


def _factor(base: Page, level: Page) -> float | None:
    finest, own = tagged_scale(base), tagged_scale(level)
    stated = own.mpp[0] / finest.mpp[0] if own and finest else None
    return ventana_factor(base, level) or downsample(base.size, level.size, stated, level.tile)


def ventana_factor(base: Page, level: Page) -> float | None:
    """Its levels are padded, and each states its magnification."""
    stated = [dict(word.partition("=")[::2] for word in each.tags.description.split()) for each in (base, level)]
    finest, own = (microns(each.get("mag"), "um") if "level" in each else None for each in stated)
    return finest / own if finest and own and finest > own else None


def _kind(page: Page) -> tuple[object, ...]:
    return page.tags.samplesperpixel >= 3, page.tags.samplesperpixel > 4, page.tags.bitspersample, page.tags.imagedepth


def _stated_bits(page: Page) -> int | None:
    most = page.value(_MAX_SAMPLE_VALUE)
    most = max(most) if isinstance(most, tuple) else most
    return most.bit_length() if most in (1023, 4095, 16383) else None


def _require_colour_or_grey(page: Page, is_alone: bool) -> None:
    tags = page.tags
    colours = 1 if tags.photometric in _GREYS else 4 if tags.photometric == PHOTOMETRIC.SEPARATED else 3
    # A fourth sample that is not described at all is alpha to every other reader.
    has_alpha = (
        is_alone and EXTRASAMPLE.UNSPECIFIED not in tags.extrasamples and bool(tags.extrasamples or colours == 3)
    )
    if tags.samplesperpixel > (colours if is_alone else 1) + has_alpha:
        raise bright_field.too_many_channels(tags.samplesperpixel, "samples a pixel")
    if tags.samplesperpixel < colours:
        raise page.file.damage(f"it claims colour with {tags.samplesperpixel} samples a pixel")
    bits = max(tags.bitspersample) if isinstance(tags.bitspersample, tuple) else tags.bitspersample
    bright_field.require_plain_samples(_KINDS.get(tags.sampleformat, "f"), bits, is_grey=is_alone and colours == 1)
