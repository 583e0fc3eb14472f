"""Which level is read, at what size, and where its patches lie."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pathembed.pathology.colour import NO_TARGET
from pathembed.pathology.errors import SlideError
from pathembed.pathology.patches import View
from pathembed.pathology.slides.options import SIDES, SlideOptions
from pathembed.pathology.source import Extent, Pixels
from pathembed.pathology.sources.slide import Slide, SlideLevel, require_plausible_size

Origins = NDArray[np.int64] | NDArray[np.float64]  # [N,2]: x and y, at the patches' scale

CLOSE_ENOUGH = 0.05
_PLAUSIBLE_MPP = (0.02, 50)  # beyond any light microscope; and short of print resolutions, such as 300 dpi
_WIDEST_WINDOW = 32 * 224  # of source pixels for one patch, which are then 150 MB
_PATCHES_IN_A_READ = 16_384  # reading ahead starts anew with each


@dataclass(frozen=True)
class Cut:
    """How origins become the encoder's patches, in any process that has the slide open."""

    level: int
    size: Extent
    side: int
    input_size: int
    colour_target: str = NO_TARGET

    def view(self, slide: Slide) -> View:
        view = View(slide.levels[self.level].source, self.size, self.side, self.input_size)
        return view.in_colours(self.colour_target)

    def patches(self, slide: Slide, origins: Origins) -> Iterator[Pixels]:
        view = self.view(slide)
        for start in range(0, len(origins), _PATCHES_IN_A_READ):
            yield from view.patches([(x, y) for x, y in origins[start : start + _PATCHES_IN_A_READ].tolist()])


@dataclass(frozen=True)
class Grid:
    level: SlideLevel
    size: Extent  # of the level, at the patches' scale
    slide_mpp: tuple[float, float]
    side: int
    overlap: int = 0
    stated_level0_side: int | None = None  # by a file of coordinates, whose readers compare it across slides

    @property
    def step(self) -> int:
        return self.side - self.overlap

    @property
    def downsample(self) -> NDArray[np.float64]:
        """Level-0 pixels to one of a patch, across and down."""
        return np.asarray(np.multiply(self.level.downsample, self.level.source.size) / self.size, float)

    @property
    def mpp(self) -> float:
        return round(float(self.slide_mpp[0] * self.downsample[0]), 6)

    @property
    def patch_um(self) -> float:
        return round(float(self.side * self.slide_mpp[0] * self.downsample[0]), 4)

    @property
    def patch_size_level0(self) -> int:
        return self.stated_level0_side or round(self.side * float(self.downsample[0]))

    @property
    def shape(self) -> list[int]:
        """Whole patches across and down."""
        return [max(0, (int(length + 1e-6) - self.side) // self.step + 1) for length in self.size]

    def origins(self) -> Origins:
        """Of every whole patch, in rows."""
        xs, ys = (np.arange(count) * self.step for count in self.shape)
        return np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)

    def at_level0(self, points: Origins) -> NDArray[np.int64]:
        return np.asarray(np.rint(points * self.downsample), np.int64)

    def cut(self, slide: Slide, input_size: int, colour_target: str = NO_TARGET) -> Cut:
        level = [each is self.level for each in slide.levels].index(True)
        return Cut(level, self.size, self.side, input_size, colour_target)


def plan_grid(slide: Slide, options: SlideOptions) -> Grid:
    require_plausible_size(slide.size)
    slide_mpp, size = slide_mpp_of(slide, options), None
    levels = [_named_level(slide, options.level_uid)] if options.level_uid else list(slide.levels)
    if options.patch_um:
        level, size = exact_level(levels, np.divide(options.patch_um, slide_mpp), options.side)
    elif options.level_uid:
        level = levels[0]
    else:
        level, size = _level_for(slide, slide_mpp, options.mpp, options.side)
    grid = Grid(level, size or level.source.size, slide_mpp, options.side, options.overlap)
    if not all(grid.shape):
        across, down = map(round, grid.size)
        raise SlideError(f"At this scale the slide is {across} x {down} pixels, smaller than one patch.")
    return grid


def exact_level(levels: list[SlideLevel], level0_side: NDArray[np.float64], side: int) -> tuple[SlideLevel, Extent]:
    """For patches that cover so many level-0 pixels across and down: the coarsest level that has `side` of them."""
    windows = [(level0_side / level.downsample, level) for level in levels]
    window, level = [windows[0], *(each for each in windows if each[0].min() > side - 1)][-1]
    if window.min() < SIDES[0] or window.max() > _WIDEST_WINDOW:
        raise SlideError(
            f"A patch would be {window[0]:.0f} pixels wide in the slide's nearest level, and must have from {SIDES[0]} "
            f"to {_WIDEST_WINDOW:,}. Check the patch's size and the slide's scale."
        )
    across, down = np.round(np.multiply(level.source.size, side) / window, 9).tolist()
    return level, (across, down)


def scale_warnings(slide: Slide, grid: Grid) -> list[str]:
    warnings = []
    if slide.mpp and is_plausible(slide.mpp) and abs(slide.mpp[0] / grid.slide_mpp[0] - 1) > CLOSE_ENOUGH:
        warnings.append(f"The slide states {slide.mpp[0]:g} µm a pixel, but {grid.slide_mpp[0]:g} was given and used.")
    if (enlargement := grid.size[0] / grid.level.source.size[0]) > 1 + CLOSE_ENOUGH + 0.01:
        pixels = round(grid.side / enlargement)
        warnings.append(f"The slide has only {pixels} pixels across a patch, which were enlarged to {grid.side}.")
    return warnings


def is_plausible(mpp: tuple[float, float]) -> bool:
    return _PLAUSIBLE_MPP[0] <= min(mpp) and max(mpp) <= min(_PLAUSIBLE_MPP[1], 2 * min(mpp))


def slide_mpp_of(slide: Slide, options: SlideOptions) -> tuple[float, float]:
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


def _level_for(slide: Slide, slide_mpp: tuple[float, float], mpp: float, side: int) -> tuple[SlideLevel, Extent]:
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
    if ratio.min() < side / _WIDEST_WINDOW:
        raise SlideError(
            f"The slide has no level within {_WIDEST_WINDOW / side:.3g} times of --mpp {mpp:g}. Lower --mpp."
        )
    width, height = np.rint(ratio * level.source.size).astype(int).tolist()
    return level, (width, height)
