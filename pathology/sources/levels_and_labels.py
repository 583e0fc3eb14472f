"""Which of a file's images are scans of tissue, which are their levels, and which are labels and overviews."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from pathembed.dicom_io.pyramid import OVERVIEW_FACTOR
from pathembed.pathology.errors import SlideError
from pathembed.pathology.source import Pixels, Size, Source, Window
from pathembed.pathology.sources.downsample import downsample, is_whole
from pathembed.pathology.sources.sample_regions import spread_over

_ASIDE = re.compile(
    r"(?i)(slide[ _]?)?(label|overview|macro|thumbnail|preview|probability|(macro )?mask|map(?!\d))"  # MAP2 is a stain
    r"([ _]?(image|scan|\d+))*"
)
_FINEST_OVERVIEW = 2  # microns per pixel
_LARGEST_LABEL = 16_000_000  # pixels
_SPOTS_ACROSS, _SPOTS_COMPARED = 12, 12
_LEAST_TEXTURE = 4  # levels of grey
_MOST_COMPARED_FACTOR = 64


@dataclass(frozen=True, eq=False)
class Image[T]:
    """What a file says of one of its images. `item` is the reader's own handle on it."""

    item: T
    size: Size
    title: str = ""
    mpp: float | None = None
    tile: Size | None = None  # None in strips
    has_levels: bool = False  # within itself
    is_reduced: bool = False  # the file says that it is no scan of its own
    factor: float | None = None  # where the file says which level it is
    kind: object = None  # equal for images that can be levels of one scan
    pixels: Callable[[], Source] | None = None

    @property
    def area(self) -> int:
        return self.size[0] * self.size[1]


@dataclass(frozen=True)
class Arrangement[T]:
    scans: list[list[T]]  # in the file's order, each with its finest level first
    asides: list[str]
    warnings: list[str]


def is_aside(title: str) -> bool:
    """Whether an image's name is that of a label, an overview or the like. Converters put the file's name first."""
    return bool(_ASIDE.fullmatch(re.split(r" - |\[", title.strip().rstrip("]"))[-1].strip()))


def arrange[T](images: Sequence[Image[T]]) -> Arrangement[T]:
    """`images` are in the file's order. Whatever is left out on our own judgement gets a warning."""
    asides, warnings = [each.title for each in images if is_aside(each.title)], []
    order = {image: index for index, image in enumerate(images)}
    scans: list[list[Image[T]]] = []
    unnamed = [each for each in images if not is_aside(each.title)]
    for image in sorted(unnamed, key=lambda each: (each.is_reduced, -each.area)):
        # A level follows its scan, so the nearest scan before it is tried first.
        nearest = sorted(scans, key=lambda scan: (order[scan[0]] > order[image], abs(order[scan[0]] - order[image])))
        verdicts = ((scan, _is_level(image, scan)) for scan in nearest)
        scan, is_level = next((each for each in verdicts if each[1] is not False), (None, False))
        if scan and is_level:
            scan.append(image)
        elif scan or (scans and image.is_reduced):
            asides.append(_described(image))
            warnings += [f"{_described(image)} may be a level or another scene, and was not used."] * bool(scan)
        else:
            scans.append([image])
    overviews = [scan[0] for scan in scans if _is_overview(scan, scans, is_first=scan[0] is images[0])]
    warnings += [f"{_described(each)} was taken for an overview or a label, and not embedded." for each in overviews]
    kept = sorted((scan for scan in scans if scan[0] not in overviews), key=lambda scan: order[scan[0]])
    return Arrangement(
        [[each.item for each in scan] for scan in kept], [*asides, *map(_described, overviews)], warnings
    )


def _described[T](image: Image[T]) -> str:
    return f"An image of {image.size[0]} x {image.size[1]}" + f" ({image.title[:80]})" * bool(image.title)


def _is_level[T](image: Image[T], scan: list[Image[T]]) -> bool | None:
    """None if there is nothing to tell by. Some writers give every level the scale of the finest."""
    base, coarsest = scan[0], scan[-1]
    stated = image.mpp / base.mpp if image.mpp and base.mpp else None
    factor = image.factor or downsample(base.size, image.size, stated, image.tile)
    if not factor or image.kind != base.kind:
        return False
    if image.factor or image.is_reduced:
        return bool(image.tile) == bool(base.tile)  # beside tiles, strips are a thumbnail
    is_coarser = stated is not None and abs(stated / factor - 1) <= 0.05
    if stated and not is_coarser and not (abs(stated - 1) <= 0.05 and is_whole(factor, image.size)):
        return False
    above = downsample(base.size, coarsest.size, coarsest.mpp and base.mpp and coarsest.mpp / base.mpp, coarsest.tile)
    try:
        is_same = _shows_the_same(coarsest, image, factor / (above or 1))
    except SlideError:  # it is met again, and reported, when that scene is opened
        return False
    return is_coarser or None if is_same is None else is_same


def _shows_the_same[T](large: Image[T], small: Image[T], factor: float) -> bool | None:
    """Compares the small image's most textured spots. None if it has only glass there."""
    if not large.pixels or not small.pixels or not 1 < factor <= _MOST_COMPARED_FACTOR:
        return False
    inside = tuple(min(ours, int(theirs / factor)) for ours, theirs in zip(small.size, large.size, strict=True))
    windows = spread_over((max(1, inside[0]), max(1, inside[1])), _SPOTS_ACROSS)
    ours = _grey(small.pixels().read(windows))
    textured = [
        index for index in np.argsort(-ours.std(axis=(1, 2)))[:_SPOTS_COMPARED] if ours[index].std() > _LEAST_TEXTURE
    ]
    if not (chosen := sorted(textured)):
        return None
    theirs = _grey(large.pixels().read([Window(*(round(each * factor) for each in windows[n])) for n in chosen]))
    ours, theirs = (each - each.mean(axis=(1, 2), keepdims=True) for each in (ours[chosen], theirs))
    return bool((ours * theirs).sum() > 0.5 * np.sqrt((ours**2).sum() * (theirs**2).sum()))


def _grey(spots: Iterable[Pixels]) -> np.ndarray:
    """Coarse enough that a shift of a pixel hardly counts."""
    return np.array([cv2.resize(each, (6, 6), interpolation=cv2.INTER_AREA).mean(axis=2) for each in spots])


def _is_overview[T](scan: list[Image[T]], scans: list[list[Image[T]]], is_first: bool) -> bool:
    """One that has no name: far coarser than another scan; or small, and lacking what the largest has."""
    image, largest = scan[0], scans[0][0]
    finest = min((each[0].mpp for each in scans if each[0].mpp), default=None)
    if image.mpp and finest:
        is_coarse = image.mpp > max(OVERVIEW_FACTOR * finest, _FINEST_OVERVIEW)
        is_added = not is_first and largest.tile and not image.tile  # writers copy the scan's scale to its label
        return is_coarse or bool(is_added and image.area <= _LARGEST_LABEL)
    if image is largest or image.area > _LARGEST_LABEL:
        return False
    lacks_levels = (largest.has_levels or len(scans[0]) > 1) and not (image.has_levels or len(scan) > 1)
    return bool(largest.mpp or lacks_levels or (largest.tile and not image.tile))
