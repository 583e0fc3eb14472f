"""Which of a grid's patches are embedded."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from pathembed.pathology.errors import SlideError
from pathembed.pathology.patches import reading_order
from pathembed.pathology.slides.grid import Grid, Origins
from pathembed.pathology.slides.options import LEAST_IN_MASK, LEAST_TISSUE, SlideOptions
from pathembed.pathology.slides.tissue.detection import find_tissue
from pathembed.pathology.slides.tissue.masks import read_mask
from pathembed.pathology.slides.tissue.morphology import Mask
from pathembed.pathology.slides.tissue.thumbnail import Thumbnail, first_pixel, make_thumbnail
from pathembed.pathology.sources.dicom.source import DicomSource
from pathembed.pathology.sources.slide import Slide

_LITTLE_TISSUE = 0.01  # of the scanned area
_SPECK_MM2, _SPECK_SHARE = 1, 0.05  # so small an area is little too, unless the picture is a close-up
_MUCH_INK = 0.25  # of tissue and ink together
_PATCHES_AT_ONCE = 10_000


@dataclass(frozen=True)
class Selection:
    origins: Origins  # in the order of the files' rows
    thumbnail: Thumbnail
    mask: Mask  # at the thumbnail's size
    ink: Mask  # what was dropped as ink, at the same size
    warnings: tuple[str, ...] = ()


def select_patches(
    slide: Slide, grid: Grid, options: SlideOptions, on_block: Callable[[], object], given: Origins | None = None
) -> Selection:
    thumbnail = make_thumbnail(slide, grid.patch_size_level0, on_block)
    shape = thumbnail.pixels.shape[:2]
    if given is not None:
        return Selection(given, thumbnail, np.zeros(shape, bool), np.zeros(shape, bool))
    chosen = Selection(grid.origins(), thumbnail, np.ones(shape, bool), np.zeros(shape, bool))
    if options.frames:
        chosen = replace(chosen, origins=chosen.origins[_on_frames(chosen.origins, grid, options)])
        if not len(chosen.origins):
            raise SlideError("No whole patch lies on those frames.")
    elif options.mask:
        chosen = _in_mask(chosen, slide, grid, options.mask, options.min_tissue)
    elif not options.all_patches:
        chosen = _on_tissue(chosen, slide, grid, options)
    return replace(chosen, origins=chosen.origins[reading_order(chosen.origins, grid.level.source.size, grid.size)])


def _in_mask(everything: Selection, slide: Slide, grid: Grid, path: Path, min_tissue: float | None) -> Selection:
    mask, warnings = read_mask(path, slide, everything.thumbnail)
    least = LEAST_IN_MASK if min_tissue is None else min_tissue
    origins = _covered(everything, mask, grid, least)
    if not len(origins):
        how = f"at least {least:.0%} inside" if least else "on"
        problem = f"No patch lies {how} the mask {path}. Check that it is this slide's."
        raise SlideError(" ".join([problem, *warnings]))
    return replace(everything, origins=origins, mask=mask, warnings=warnings)


def _on_tissue(everything: Selection, slide: Slide, grid: Grid, options: SlideOptions) -> Selection:
    thumbnail = everything.thumbnail
    mpp = thumbnail.downsample[0] * grid.slide_mpp[0]
    found = find_tissue(thumbnail.pixels, mpp)
    tissue, ink = (found.tissue | found.ink, everything.ink) if options.keep_ink else (found.tissue, found.ink)
    least = LEAST_TISSUE if options.min_tissue is None else options.min_tissue
    origins = _covered(everything, tissue, grid, least)
    if not len(origins):
        problem = "No tissue was found. If there is some, give --mask or --all."
        if len(_covered(everything, tissue, grid, 0)):
            problem = f"No tissue was found that fills {least:.0%} of a patch. Lower --min-tissue, or give --all."
        raise SlideError(problem + (" Pen marks were dropped as ink; --keep-ink keeps them." if ink.any() else ""))
    scanned = math.prod(slide.scanned_size or slide.size) / math.prod(thumbnail.downsample)
    return Selection(origins, thumbnail, tissue, ink, tuple(_doubts(int(tissue.sum()), int(ink.sum()), scanned, mpp)))


def _doubts(tissue: int, ink: int, scanned: float, mpp: float) -> Iterator[str]:
    """Areas are in pixels of the thumbnail."""
    share, mm2 = tissue / scanned, tissue * (mpp / 1000) ** 2
    if share < _LITTLE_TISSUE or (share < _SPECK_SHARE and mm2 < _SPECK_MM2):
        yield (
            f"Little tissue was found: {mm2:.2f} mm², {share:.2%} of the scan. "
            "If the preview shows more, give --mask or --all."
        )
    if ink > _MUCH_INK * (tissue + ink):
        yield (
            f"{ink / (tissue + ink):.0%} of what is on the glass was dropped as ink. "
            "If the preview shows that it is tissue, give --keep-ink."
        )


def _covered(everything: Selection, mask: Mask, grid: Grid, least: float) -> Origins:
    """The patches of which the mask covers at least this share, and more than nothing."""
    sums, limit = cv2.integral(mask.astype(np.uint8)), np.array(mask.shape[::-1])
    origins, scale = everything.origins, grid.downsample / everything.thumbnail.downsample
    kept = np.empty(len(origins), bool)
    for first in range(0, len(origins), _PATCHES_AT_ONCE):
        some = origins[first : first + _PATCHES_AT_ONCE]
        start = first_pixel(some * scale).clip(0, limit - 1)
        stop = first_pixel((some + grid.side) * scale).clip(start + 1, limit)
        (left, top), (right, bottom) = start.T, stop.T
        inside = sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]
        kept[first : first + len(some)] = (inside > 0) & (inside / (stop - start).prod(axis=1) >= least)
    return origins[kept]


def _on_frames(origins: Origins, grid: Grid, options: SlideOptions) -> Mask:
    source, level, touched = grid.level.source, grid.level.dicom, np.zeros(len(origins), bool)
    assert isinstance(source, DicomSource) and level
    starts, stops = (np.multiply(each, source.size) / grid.size for each in (origins, origins + grid.side))
    for uid, index in options.frames:
        place = source.tiling.place(level.frame_of(uid, index))
        touched |= ((stops > place[:2]) & (starts < np.add(place[:2], place[2:]))).all(axis=1)
    return touched
