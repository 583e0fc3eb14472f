"""Which level is read, at what size, and where its patches lie."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pathembed.model.options import PATCH_SIZE
from pathembed.pathology.errors import SlideError
from pathembed.pathology.patches import View
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.source import Pixels, Size
from pathembed.pathology.sources.slide import Slide, SlideLevel, require_plausible_size

Origins = NDArray[np.int64]  # [N,2]: x and y

CLOSE_ENOUGH = 0.05
_PLAUSIBLE_MPP = (0.02, 50)  # beyond any light microscope; and short of print resolutions, such as 300 dpi
_MAX_SHRINK = 32  # a patch's source window is then 150 MB
_PATCHES_IN_A_READ = 16_384  # reading ahead starts anew with each


@dataclass(frozen=True)
class Cut:
    """How origins become patches, in any process that has the slide open."""

    level: int
    size: Size
    colour_target: str

    def view(self, slide: Slide) -> View:
        return View.in_colours(slide.levels[self.level].source, self.size, self.colour_target)

    def patches(self, slide: Slide, origins: Origins) -> Iterator[Pixels]:
        view = self.view(slide)
        for start in range(0, len(origins), _PATCHES_IN_A_READ):
            yield from view.patches([(x, y) for x, y in origins[start : start + _PATCHES_IN_A_READ].tolist()])

    def columns(self, origins: Origins) -> NDArray[np.int64]:
        return origins[:, 0] // PATCH_SIZE


@dataclass(frozen=True)
class Grid:
    level: SlideLevel
    size: Size  # of the level, at the patches' scale
    slide_mpp: tuple[float, float]
    step: int

    @property
    def downsample(self) -> NDArray[np.float64]:
        """Level-0 pixels to one of a patch, across and down."""
        return np.asarray(np.multiply(self.level.downsample, self.level.source.size) / self.size, float)

    @property
    def mpp(self) -> float:
        return round(float(self.slide_mpp[0] * self.downsample[0]), 6)

    @property
    def patch_size_level0(self) -> int:
        return round(PATCH_SIZE * float(self.downsample[0]))

    def origins(self) -> Origins:
        """Of every whole patch, in rows."""
        xs, ys = (np.arange(0, side - PATCH_SIZE + 1, self.step) for side in self.size)
        return np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)

    def at_level0(self, points: Origins) -> Origins:
        return np.asarray(np.rint(points * self.downsample), np.int64)


def plan_grid(slide: Slide, options: SlideOptions) -> Grid:
    require_plausible_size(slide.size)
    slide_mpp = _slide_mpp(slide, options)
    if options.level_uid:
        level = _named_level(slide, options.level_uid)
        size = level.source.size
    else:
        level, size = _level_for(slide, slide_mpp, options.mpp)
    if min(size) < PATCH_SIZE:
        raise SlideError(f"At this scale the slide is {size[0]} x {size[1]} pixels, smaller than one patch.")
    return Grid(level, size, slide_mpp, PATCH_SIZE - options.overlap)


def scale_warnings(slide: Slide, grid: Grid) -> list[str]:
    if slide.mpp and is_plausible(slide.mpp) and abs(slide.mpp[0] / grid.slide_mpp[0] - 1) > CLOSE_ENOUGH:
        return [f"The slide states {slide.mpp[0]:g} µm a pixel, but {grid.slide_mpp[0]:g} was given and used."]
    return []


def is_plausible(mpp: tuple[float, float]) -> bool:
    return _PLAUSIBLE_MPP[0] <= min(mpp) and max(mpp) <= min(_PLAUSIBLE_MPP[1], 2 * min(mpp))


def _slide_mpp(slide: Slide, options: SlideOptions) -> tuple[float, float]:
    if given := options.slide_mpp or (not slide.mpp and options.default_mpp):
        return given, given
    if not slide.mpp:
        raise SlideError(
            "The slide does not state its scale, and a scale is never guessed. "
            "Give its microns per pixel with --default-mpp."
        )
    if not is_plausible(slide.mpp):
        raise SlideError(
            f"The slide states {slide.mpp[0]:g} x {slide.mpp[1]:g} µm a pixel, which cannot be right. "
            "Give its microns per pixel with --slide-mpp."
        )
    return slide.mpp


def _named_level(slide: Slide, uid: str) -> SlideLevel:
    for level in slide.levels:
        if level.dicom and any(part.uid == uid for part in level.dicom.parts):
            return level
    raise SlideError(f"Instance {uid} is not a usable level of its slide. Labels and overviews are not embedded.")


def _level_for(slide: Slide, slide_mpp: tuple[float, float], mpp: float) -> tuple[SlideLevel, Size]:
    ratios = [(np.array(level.downsample) * slide_mpp / mpp, level) for level in slide.levels]
    ratio, level = min(ratios, key=lambda each: np.abs(each[0] - 1).max())
    if np.abs(ratio - 1).max() <= CLOSE_ENOUGH + 1e-9:
        return level, level.source.size
    finer = [(ratio, level) for ratio, level in ratios if ratio.max() <= 1 + CLOSE_ENOUGH]
    if not finer:
        raise SlideError(
            f"The slide's finest level has {max(slide_mpp):g} µm a pixel, too coarse for --mpp {mpp:g}, and pixels are "
            "never invented. Raise --mpp; or if the slide is wrong about its scale, give --slide-mpp."
        )
    ratio, level = finer[-1]
    if ratio.min() < 1 / _MAX_SHRINK:
        raise SlideError(f"The slide has no level within {_MAX_SHRINK} times of --mpp {mpp:g}. Lower --mpp.")
    width, height = np.rint(ratio * level.source.size).astype(int).tolist()
    return level, (width, height)
