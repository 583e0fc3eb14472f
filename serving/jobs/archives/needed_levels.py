"""Which of a series' levels must be fetched, judged by C-FIND's answers, and a slide without its finest level."""

import contextlib
import copy
import dataclasses
from collections import defaultdict

from pydicom.valuerep import format_number_as_ds

from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.instance import Instance, first_item, values_of
from pathembed.dicom_io.pyramid import region_uids
from pathembed.pathology.slides.grid import CLOSE_ENOUGH, is_plausible
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.sources.slide import Slide
from pathembed.serving.jobs.records import Target

# Where a level lies on the glass. Converters do not always give a coarser level those of the finest.
PLACE_KEYS = ("FrameOfReferenceUID", "TotalPixelMatrixOriginSequence", "ImageOrientationSlide")


def coarsest_first(instances: list[Instance]) -> list[list[Instance]]:
    """The parts of each level. Where the archive tells too little to order them, all are one group."""
    levels = defaultdict(list)
    for each in instances:
        levels[each.text("ConcatenationUID") or each.uid].append(each)
    if all(each.text("TotalPixelMatrixColumns") for each in instances):
        by_width = defaultdict(list)
        for each in instances:
            by_width[each.size("TotalPixelMatrixColumns")].append(each)
        return [by_width[width] for width in sorted(by_width)]
    with contextlib.suppress(DicomError):
        return sorted(levels.values(), key=lambda parts: sum(each.size("NumberOfFrames") for each in parts))
    return [instances]


def can_leave(
    unfetched: list[Instance], level: list[Instance], smaller: list[Instance], target: Target, options: SlideOptions
) -> bool:
    """Whether `level`, just fetched, gives the patches, and the rest are only finer levels of the same scan region.

    `unfetched` has C-FIND's answers, coarsest first. The others are whole headers.
    """
    return (
        not target.region
        and _suffices(level, unfetched[-1], target, options)
        and all(_shows_the_same_area(level[0], each, smaller) for each in unfetched)
        and not region_uids([*smaller, *level])
        and not any(_is_finer(each, level[0]) for each in smaller)  # which only another region's level can be
    )


def _is_finer(one: Instance, other: Instance) -> bool:
    ours, theirs = one.spacing, other.spacing
    return bool(one.is_pyramid_level and ours and theirs and ours[0] < theirs[0] * (1 - CLOSE_ENOUGH))


def _suffices(parts: list[Instance], finest: Instance, target: Target, options: SlideOptions) -> bool:
    head = parts[0]
    if not head.is_pyramid_level or (head.text("ConcatenationUID") and not finest.text("TotalPixelMatrixColumns")):
        return False  # a label, or a part whose fellows the archive did not point out
    if target.instance:
        return any(each.uid == target.instance for each in parts)
    if options.slide_mpp:
        width = finest.number("TotalPixelMatrixColumns")
        mpp = (options.slide_mpp * width / head.size("TotalPixelMatrixColumns"),) * 2 if width else None
    else:
        mpp = head.spacing and (head.spacing[0] * 1000, head.spacing[1] * 1000)
    return bool(
        mpp and is_plausible(mpp) and max(mpp) <= options.wanted_mpp * (1 if options.patch_um else 1 + CLOSE_ENOUGH)
    )


def _shows_the_same_area(level: Instance, finer: Instance, coarser: list[Instance]) -> bool:
    """Whether a level and its spacing can be believed without a finer one, whose header is not at hand."""

    def millimetres(each: Instance) -> float:
        return each.size("TotalPixelMatrixColumns") * each.spacing[0] if each.is_pyramid_level and each.spacing else 0

    if len({level.text("PyramidUID"), finer.text("PyramidUID")} - {""}) > 1:
        return False
    width, height = finer.number("TotalPixelMatrixColumns"), finer.number("TotalPixelMatrixRows")
    own = level.size("TotalPixelMatrixColumns"), level.size("TotalPixelMatrixRows")
    if width and height and abs(own[0] / own[1] * height / width - 1) > 0.01 + 2 / min(own):
        return False
    witnesses = [millimetres(each) for each in coarser]
    with contextlib.suppress(ValueError):
        witnesses = [float(finer.text("ImagedVolumeWidth"))]
    return any(each > 0 and abs(millimetres(level) / each - 1) <= CLOSE_ENOUGH for each in witnesses)


def with_unfetched_base(slide: Slide, base: Instance) -> Slide:
    """With coordinates and a header of the finest level, for which C-FIND gave `base`."""
    if not slide.header:
        return slide
    width, height = base.number("TotalPixelMatrixColumns"), base.number("TotalPixelMatrixRows")
    if not width or not height:
        warning = (
            f"The archive does not tell the finest level's size, so coordinates are in instance {slide.header.uid}."
        )
        return dataclasses.replace(slide, warnings=[*slide.warnings, warning])
    header = copy.deepcopy(slide.header.dataset)
    header.SOPInstanceUID, header.TotalPixelMatrixColumns, header.TotalPixelMatrixRows = base.uid, width, height
    for keyword in PLACE_KEYS:
        if any(values_of(base.dataset, keyword)):
            header[keyword] = base.dataset[keyword]
    if spacing := slide.header.spacing:  # by which a Segmentation is placed
        across, down = spacing[0] * slide.size[0] / width, spacing[1] * slide.size[1] / height
        measures = first_item(header, "SharedFunctionalGroupsSequence", "PixelMeasuresSequence")
        (measures or header).PixelSpacing = [format_number_as_ds(down), format_number_as_ds(across)]
    return slide.under((width, height), Instance(header))
