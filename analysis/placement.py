"""Where a file's patches lie on their slide. What the file leaves out comes from the slide, if that is at hand."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pathembed.analysis.errors import AnalysisError, Warnings
from pathembed.analysis.feature_sets import Entry
from pathembed.pathology.errors import FAILURES
from pathembed.pathology.features.feature_file import FeatureFile
from pathembed.pathology.slides.outputs.recorded_slides import RecordedSlides
from pathembed.pathology.source import Point
from pathembed.pathology.sources.slide import Slide

_WITH_BOUNDS = (".mrxs", ".scn")  # where QuPath does not count from the corner of level 0


@dataclass(frozen=True)
class Squares:
    """The patches as their file alone gives them, which is how a user names them."""

    corners: NDArray[np.int64] | NDArray[np.float64]  # [N,2]: x and y
    side: float | None
    in_microns: bool = False  # as in STAMP's own files; otherwise in level-0 pixels


@dataclass(frozen=True)
class Placement:
    """The patches on their slide, for drawing."""

    corners: NDArray[np.float64]  # [N,2]: x and y
    side: float
    size: tuple[float, float]  # of the slide, or as much of it as has patches
    mpp: float | None
    qupath_origin: Point | None  # None if the unit is the micron, and not the level-0 pixel


def squares_of(file: FeatureFile) -> Squares | None:
    """None if the file does not place its patches."""
    if file.coords is not None:
        return Squares(file.coords, file.patch_size_level0 or _usual_step(file.coords))
    return None if file.coords_um is None else Squares(file.coords_um, file.patch_um, in_microns=True)


def needs_slide(entry: Entry, slides: RecordedSlides) -> bool:
    """Whether the slide can tell `place` something that the file does not."""
    return not (entry.side and entry.slide_size) or _may_be_shifted(entry, slides)


def _may_be_shifted(entry: Entry, slides: RecordedSlides) -> bool:
    """Whether only the slide can tell where QuPath counts from."""
    if entry.scanned_origin is not None:
        return False
    location = slides.location(entry.folder, entry.name).lower()
    return not location or any(each in location for each in _WITH_BOUNDS)


@contextlib.contextmanager
def slide_at_hand(entry: Entry, slides: RecordedSlides, warnings: Warnings) -> Iterator[Slide | None]:
    with contextlib.ExitStack() as stack:
        slide = None
        try:
            if slides.were_named or slides.location(entry.folder, entry.name):
                slide = stack.enter_context(slides.open(entry.folder, entry.name, entry.slide_size))
        except FAILURES as error:
            warnings.add(str(error))
        yield slide


def require_on_slide(entry: Entry, squares: Squares, slide: Slide) -> None:
    """For a file that states no size. Its slide may be known by name alone, which a label's picture can share."""
    mpp = entry.slide_mpp or (slide.mpp[0] if slide.mpp else None)
    if not (unit := mpp if squares.in_microns else 1):
        raise AnalysisError(
            f"The features of {entry.name} have places in microns, and its slide states no scale. "
            "Embed it again, with --coords and --default-mpp."
        )
    if (squares.corners.max(axis=0) / unit >= slide.size).any():
        raise AnalysisError(
            f"The features of {entry.name} have patches beyond the {slide.size[0]} x {slide.size[1]} pixels of the "
            "image with that name, so it is not their slide. Say where the slides are with --slides."
        )


def place(
    entry: Entry, squares: Squares | None, slides: RecordedSlides, slide: Slide | None, warnings: Warnings
) -> Placement | None:
    """None if the file does not say."""
    if not squares or not squares.side:
        return None
    corners, side = squares.corners.astype(np.float64), squares.side
    mpp = entry.slide_mpp or (slide.mpp[0] if slide and slide.mpp else None)
    origin: Point | None = slide.scanned_origin if slide else entry.scanned_origin or (0, 0)
    if squares.in_microns:
        origin, mpp = origin if mpp else None, mpp or 1
        corners, side = corners / mpp, side / mpp
    else:
        mpp = mpp or (microns / side if (microns := entry.provenance.patch_um) else None)
        if not entry.side:
            warnings.add(
                "Some files do not state their patches' size, so the usual step between patches was taken for it."
            )
    if origin and not slide and _may_be_shifted(entry, slides):
        warnings.add(
            "Some files do not say where QuPath counts from, so the corner of the whole image was taken. That is "
            "wrong for MRXS and SCN slides: for those, say where the slides are with --slides."
        )
    right, bottom = (corners.max(axis=0) + side).tolist()
    size = (slide.size if slide else entry.slide_size) if origin else None  # in pixels, so not for corners in microns
    return Placement(corners, side, size or (right, bottom), mpp, origin)


def _usual_step(corners: NDArray[np.int64]) -> int | None:
    """CLAM's own feature files have coordinates, and no size."""
    moves = np.abs(np.diff(corners, axis=0))
    steps = moves.max(axis=1, initial=0)[(moves == 0).sum(axis=1) == 1]
    if not len(steps):
        return None
    values, counts = np.unique(steps, return_counts=True)
    return int(values[counts.argmax()])
