"""--coords: the patches that a file names, in place of a grid."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pathembed.pathology.digest import digest
from pathembed.pathology.errors import SlideError
from pathembed.pathology.features.feature_file import Places
from pathembed.pathology.slides.grid import Grid, Origins, exact_level, plan_grid, slide_mpp_of
from pathembed.pathology.slides.options import SIDES, SlideOptions
from pathembed.pathology.sources.slide import Slide, require_plausible_size

_SAME_SIZE = 0.1  # toolkits take a nominal magnification for the scale


@dataclass(frozen=True)
class GivenPatches:
    path: Path
    places: Places
    doubts: list[str]  # of whose they are

    @property
    def points(self) -> NDArray[np.int64] | NDArray[np.float64]:
        points = self.places.coords_um if self.places.coords is None else self.places.coords
        assert points is not None
        return points

    @property
    def digest(self) -> str:
        """Of all that decides the pixels, so that the same patches in another file are not embedded again."""
        places = self.places
        extent = places.patch_size_level0 or places.patch_um or (places.level, places.level_side)
        points = hashlib.sha256(self.points.tobytes()).hexdigest()
        return digest(points, places.coords is None, extent, places.patch_size, places.overlap, places.slide_mpp)

    def placed_on(self, slide: Slide, options: SlideOptions) -> tuple[Grid, Origins]:
        require_plausible_size(slide.size)
        self._require_same_size(slide)
        options = replace(options, default_mpp=options.default_mpp or self.places.slide_mpp)
        slide_mpp = slide_mpp_of(slide, options)
        coords = self.points / slide_mpp if self.places.coords is None else self.points
        extent = self._level0_side(slide, slide_mpp, options)
        side = min(max(self.places.patch_size or options.side, SIDES[0]), SIDES[-1])
        level, size = exact_level(list(slide.levels), extent, side)
        if np.abs(np.divide(size, level.source.size) * side - side).max() < 0.75:  # a level's own pixels, as rounded
            size = level.source.size
        if (outside := ((coords >= slide.size) | (coords + extent <= 0)).any(axis=1)).any():
            x, y = coords[outside.argmax()].astype(int).tolist()
            raise SlideError(
                f"{outside.sum():,} of the {len(coords):,} patches in {self.path} lie wholly outside the "
                f"{slide.size[0]} x {slide.size[1]} slide, the first at ({x}, {y}). Check that it is this slide's."
            )
        grid = Grid(level, size, slide_mpp, side, min(self.places.overlap, side - 1), round(extent[0]))
        return grid, coords / grid.downsample

    def warnings(self, grid: Grid, options: SlideOptions) -> list[str]:
        places, side, warnings = self.places, grid.patch_size_level0, list(self.doubts)
        if places.patch_size_level0 or places.level_side or places.patch_um:
            if options.mpp != SlideOptions.mpp and abs(grid.mpp / options.mpp - 1) > _SAME_SIZE:
                warnings.append(f"--mpp is not used: the patches of {self.path} have {grid.mpp:.3g} µm a pixel.")
        elif (step := _usual_step(self.points)) and abs(step - side) > 1:
            warnings.append(
                f"The patches of {self.path} lie {step:.0f} level-0 pixels apart, and were embedded {side} wide. "
                f"If they are meant to adjoin, give --patch-um {step * grid.slide_mpp[0]:.6g}."
            )
        return warnings

    def _require_same_size(self, slide: Slide) -> None:
        """CLAM states the size of a smaller level, so its own is known only as far as rounding allows."""
        if (size := self.places.slide_size) and not np.allclose(size, slide.size, 0.005 if self.places.level else 0, 1):
            raise SlideError(
                f"{self.path} is for a slide of {size[0]:.0f} x {size[1]:.0f} pixels, and this one has "
                f"{slide.size[0]} x {slide.size[1]}. Check that it is this slide's."
            )

    def _level0_side(self, slide: Slide, mpp: tuple[float, float], options: SlideOptions) -> NDArray[np.float64]:
        places, flag = self.places, "--patch-um" if options.patch_um else "--patch-size"
        asked = options.patch_um or (options.patch_size and options.patch_size * options.mpp)
        if places.patch_size_level0:
            extent = np.full(2, float(places.patch_size_level0))
        elif places.level and places.level_side:
            if places.level >= len(slide.levels):
                raise SlideError(f"{self.path} names level {places.level}, and the slide has {len(slide.levels)}.")
            extent = np.multiply(places.level_side, slide.levels[places.level].downsample)
        elif microns := places.patch_um or options.patch_um:
            extent = np.divide(microns, mpp)
        elif options.patch_size:  # as without coordinates, so a level that is nearly right is read unscaled
            extent = options.side * plan_grid(slide, options).downsample
        else:
            raise SlideError(
                f"{self.path} does not say how large its patches are, as CLAM's h5_files do not. "
                "Name CLAM's patches folder instead, or give --patch-um, or --patch-size with --mpp."
            )
        if asked and abs(extent[0] * mpp[0] / asked - 1) > _SAME_SIZE:
            raise SlideError(
                f"The patches of {self.path} have {extent[0] * mpp[0]:.4g} µm, and {flag} asks for {asked:.4g}. "
                f"Leave out {flag}."
            )
        return extent


def _usual_step(points: NDArray[np.int64] | NDArray[np.float64]) -> float | None:
    """Between neighbours in a row, if most of the patches lie on a grid."""
    gaps = np.diff(points[np.lexsort(points.T)], axis=0)
    steps, counts = np.unique(gaps[(gaps[:, 1] == 0) & (gaps[:, 0] > 0), 0], return_counts=True)
    return float(steps[counts.argmax()]) if 3 * counts.max(initial=0) >= len(points) else None
