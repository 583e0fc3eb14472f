"""Which of a grid's patches are embedded."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from model.engine import PATCH_SIZE
from pathology.errors import SlideError
from pathology.patches import reading_order
from pathology.slides.grid import Grid, Origins
from pathology.slides.masks import read_mask
from pathology.slides.options import SlideOptions
from pathology.slides.thumbnail import Thumbnail, make_thumbnail
from pathology.slides.tissue import Mask, find_tissue
from pathology.sources.dicom import DicomSource
from pathology.sources.slide import Slide

_LEAST_TISSUE = 0.15  # of a patch's area
_LEAST_IN_MASK = 0.5
_PATCHES_AT_ONCE = 10_000


@dataclass(frozen=True)
class Selection:
    origins: Origins  # on the grid, in the order of reading
    thumbnail: Thumbnail
    mask: Mask  # at the thumbnail's size


def select_patches(slide: Slide, grid: Grid, options: SlideOptions, on_block: Callable[[], object]) -> Selection:
    thumbnail, origins = make_thumbnail(slide, grid.patch_size_level0, on_block), grid.origins()
    mask = np.ones(thumbnail.pixels.shape[:2], bool)
    if options.frames:
        origins, problem = origins[_on_frames(origins, grid, options)], "No whole patch lies on those frames."
    elif options.mask:
        mask = read_mask(options.mask, slide, thumbnail)
        origins = origins[_coverage(mask, thumbnail, grid, origins) >= _LEAST_IN_MASK]
        problem = f"No patch lies at least half inside the mask {options.mask}. Check that it is this slide's."
    elif not options.all_patches:
        mask = find_tissue(thumbnail.pixels, thumbnail.downsample[0] * grid.slide_mpp[0])
        origins = origins[_coverage(mask, thumbnail, grid, origins) >= _LEAST_TISSUE]
        problem = "No tissue was found. If there is some, give --mask or --all."
    if not len(origins):
        raise SlideError(problem)
    return Selection(origins[reading_order(origins, grid.level.source.size, grid.size)], thumbnail, mask)


def _coverage(mask: Mask, thumbnail: Thumbnail, grid: Grid, origins: Origins) -> np.ndarray:
    """The share of each patch that the mask covers."""
    sums, limit = cv2.integral(mask.astype(np.uint8)), np.array(mask.shape[::-1])
    scale = grid.downsample / thumbnail.downsample
    shares = np.empty(len(origins), np.float32)
    for first in range(0, len(origins), _PATCHES_AT_ONCE):
        some = origins[first : first + _PATCHES_AT_ONCE]
        start = np.rint(some * scale).astype(int).clip(0, limit - 1)
        stop = np.rint((some + PATCH_SIZE) * scale).astype(int).clip(start + 1, limit)
        (left, top), (right, bottom) = start.T, stop.T
        inside = sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]
        shares[first : first + len(some)] = inside / (stop - start).prod(axis=1)
    return shares


def _on_frames(origins: Origins, grid: Grid, options: SlideOptions) -> Mask:
    source, level, touched = grid.level.source, grid.level.dicom, np.zeros(len(origins), bool)
    assert isinstance(source, DicomSource) and level
    for uid, index in options.frames:
        place = source.tiling.place(level.frame_of(uid, index))
        touched |= ((origins + PATCH_SIZE > place[:2]) & (origins < np.add(place[:2], place[2:]))).all(axis=1)
    return touched
