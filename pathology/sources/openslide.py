"""Scanners' formats that only OpenSlide reads."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import openslide
from PIL import Image

from pathembed.pathology.errors import SlideError
from pathembed.pathology.parallel import CORES, PIXEL_POOL, map_ahead
from pathembed.pathology.source import Pixels, Window
from pathembed.pathology.sources import bright_field
from pathembed.pathology.sources.downsample import downsample
from pathembed.pathology.sources.scale import microns, stated, with_scale
from pathembed.pathology.sources.slide import Contents, Scene, Slide, SlideLevel
from pathembed.pathology.storage.paths import StoragePath
from pathembed.pathology.storage.temporary_copies import on_disk

TO_OME_TIFF = "Convert it to OME-TIFF: with bfconvert, with bioformats2raw and raw2ometiff, or in QuPath."


def openslide_contents(format_name: str, files: tuple[StoragePath, ...], planes: int = 1, remedy: str = "") -> Contents:
    """Several scan regions are one scene here: OpenSlide lays them out as they are on the glass."""
    scene = Scene(files, lambda plane: openslide_slide(files, [], planes, plane, remedy))
    return Contents(format_name, "OpenSlide", [scene])


@contextlib.contextmanager
def openslide_slide(
    files: Sequence[StoragePath], warnings: list[str], planes: int = 1, plane: int = 0, remedy: str = ""
) -> Iterator[Slide]:
    """The file closes with its last reference. Closed any sooner, under a read that runs ahead, OpenSlide aborts."""
    with on_disk(files) as path:
        try:
            file = openslide.OpenSlide(path)
        except openslide.OpenSlideError as error:
            remedy = remedy or f"If it was copied whole, it is a kind that OpenSlide does not know. {TO_OME_TIFF}"
            raise SlideError(f"OpenSlide cannot open {files[0].name}: {error}. {remedy}") from error
        facts = dict(file.properties)
        if "FLUORESCENCE" in facts.get("mirax.GENERAL.SLIDE_TYPE", ""):
            raise bright_field.fluorescence("by its slide type")
        if (planes := max(planes, _focal_planes(facts))) > 1:
            if plane:
                raise SlideError(
                    f"OpenSlide reads only the main one of the slide's {planes} focal planes. {TO_OME_TIFF}"
                )
            warnings.append(f"The slide is a z-stack of {planes} focal planes, and its main plane was embedded.")
        if "openslide.region[1].x" in facts and facts["openslide.vendor"] != "ventana":  # whose regions are one scan
            count = sum(bool(re.fullmatch(r"openslide\.region\[\d+\]\.x", key)) for key in facts)
            warnings.append(f"The file holds {count} scenes (scan regions), which are embedded together as one slide.")
        yield _slide(file, facts, warnings)


def _slide(file: openslide.OpenSlide, facts: Mapping[str, str], warnings: list[str]) -> Slide:
    base, *others = (OpenSlideSource(file, level) for level in range(file.level_count))
    sources = [base, *(each for each in others if downsample(base.size, each.size))]
    slide = Slide([SlideLevel(each, (each.downsample, each.downsample)) for each in sources], None, warnings)
    if "openslide.bounds-x" in facts:
        x, y, width, height = (int(facts[f"openslide.bounds-{each}"]) for each in ("x", "y", "width", "height"))
        slide = dataclasses.replace(slide, scanned_origin=(x, y), scanned_size=(width, height))
    across, down = (microns(facts.get(f"openslide.mpp-{axis}"), "um") for axis in "xy")
    return with_scale(slide, stated(across, down, "the scanner's metadata"))


def _focal_planes(facts: Mapping[str, str]) -> int:
    focus = [key for key, name in facts.items() if key.startswith("mirax.HIERARCHICAL.HIER") and "focus level" in name]
    counts = [facts.get(key.replace("_NAME", "_COUNT"), "") for key in focus] + [facts.get("hamamatsu.NoLayers", "")]
    return max([1, *(int(each) for each in counts if each.isdecimal())])


class OpenSlideSource:
    def __init__(self, slide: openslide.OpenSlide, level: int) -> None:
        self.size = slide.level_dimensions[level]
        self.downsample = slide.level_downsamples[level]
        self._slide, self._level = slide, level

    def profile(self) -> bytes | None:
        profile: bytes | None = self._slide.read_region((0, 0), self._level, (1, 1)).info.get("icc_profile")
        return profile

    def read(self, windows: Sequence[Window]) -> Iterator[Pixels]:
        return map_ahead(self._region, windows, PIXEL_POOL, min(CORES, 8))

    def _region(self, window: Window) -> Pixels:
        corner = round(window.x * self.downsample), round(window.y * self.downsample)
        try:
            region = self._slide.read_region(corner, self._level, (window.width, window.height))
        except openslide.OpenSlideError as error:
            raise SlideError(f"The slide is damaged near {corner}: {error}. Copy or export it again.") from error
        on_white = Image.new("RGB", region.size, "white")  # what was not scanned is transparent
        on_white.paste(region, mask=region)
        pixels = np.asarray(on_white)
        if (inside := window.overlap(Window(0, 0, *self.size))) == window:
            return pixels
        on_black = np.zeros_like(pixels)
        if inside:
            on_black[inside.within(window)] = pixels[inside.within(window)]
        return on_black
