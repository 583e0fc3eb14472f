"""The levels of a series that show the same tissue, finest first: one pyramid for each scan region."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.instance import MICROSCOPY_CLASSES, Instance, first_item, values_of
from pathembed.dicom_io.level import Level, level_of

_SPACING_TOLERANCE = 0.05
_ORIGIN_TOLERANCE = 0.05  # millimetres
_LEAST_STEP = 1.4  # from one level to the next
OVERVIEW_FACTOR = 4.5  # scans of one slide range from 10x to 40x


@dataclass(frozen=True)
class Pyramid:
    levels: list[Level]
    warnings: list[str]


def is_slide_image(instance: Instance) -> bool:
    """A level of a pyramid or a microscope's photograph; never a label or an overview."""
    return instance.is_pyramid_level or (
        instance.text("SOPClassUID") in MICROSCOPY_CLASSES and not instance.is_whole_slide
    )


def level_heads(instances: Sequence[Instance]) -> list[Instance]:
    """One instance for each level, widest first."""
    heads = {each.text("ConcatenationUID") or each.uid: each for each in instances if each.is_pyramid_level}
    return sorted(heads.values(), key=lambda each: (-(each.number("TotalPixelMatrixColumns") or 2**32), each.uid))


def region_uids(instances: Sequence[Instance]) -> list[str]:
    """The finest level of each scan region but the widest, which a series stands for unless told otherwise."""
    try:
        return [each.levels[0].uid for each in _pyramids(instances)[1:]]
    except DicomError:  # reported when the series is opened
        return []


def pyramid_of(instances: Sequence[Instance], named_uid: str | None = None) -> Pyramid:
    """The widest, or that of the named instance. A named instance that is part of none is a pyramid of its own."""
    if not named_uid:
        return _pyramids(instances)[0]
    named = level_of(instances, named_uid)
    if not named.first.is_whole_slide:
        return Pyramid([named], [])
    with contextlib.suppress(DicomError):
        for whole in _pyramids(instances):
            if any(level.uid == named.uid for level in whole.levels):
                return whole
    return Pyramid(
        [named], [f"Instance {named.uid} stands apart from its series' levels; coordinates are in its own pixels."]
    )


def _pyramids(instances: Sequence[Instance]) -> list[Pyramid]:
    """One for each scan region, widest first."""
    if not (heads := level_heads(instances)):
        return [Pyramid([level_of(instances, _only_photograph(instances))], [])]
    regions, warnings = [[level_of(instances, heads[0].uid)]], []
    for head in heads[1:]:
        try:
            level = level_of(instances, head.uid)
        except DicomError as error:
            warnings.append(f"A level was passed over. {error}")
            continue
        if problem := _add_to_its_region(level, regions):
            warnings.append(f"Instance {level.uid} was passed over: {problem}.")
    if len(regions) == 1:
        return [Pyramid(regions[0], warnings)]
    return [
        Pyramid(levels, [f"The series holds {len(regions)} scenes (scan regions), and this is scene {n}.", *warnings])
        for n, levels in enumerate(regions, 1)
    ]


def _add_to_its_region(level: Level, regions: list[list[Level]]) -> str | None:
    """Gives the reason if it belongs to none, and begins none."""
    fitting = [each for each in regions if _covers_the_same_area(level, each[0])]
    here = [each for each in fitting if not _lies_elsewhere(level, each[0])]
    # Converters do not always give a coarser level the origin of the finest, so its extent may have to do.
    candidates = here or [each for each in fitting if _LEAST_STEP * level.width < each[-1].width]
    if len(candidates) > 1:
        return "it could be a level of several regions"
    if candidates:
        (levels,), coarsest = candidates, candidates[0][-1]
        if (level.width, level.height) != (coarsest.width, coarsest.height):
            levels.append(level)
            return None
        if _plane(level) != _plane(coarsest):
            raise DicomError(
                f"Instances {coarsest.uid} and {level.uid} are different focal planes or optical paths of one "
                "level. Export one."
            )
        return f"it has the size of {coarsest.uid}"
    if all(_is_another_scan(level, each[0]) for each in regions):
        regions.append([level])
        return None
    return "it is another region, or its spacing is wrong"


def _is_another_scan(level: Level, base: Level) -> bool:
    """A level whose spacing is merely wrong has the base's place and shape. An overview is far coarser."""
    ours, theirs = level.first.spacing, base.first.spacing
    coarser = ours[0] / theirs[0] if ours and theirs else None
    if _has_another_uid(level, base) or _lies_elsewhere(level, base):
        return coarser is None or coarser < OVERVIEW_FACTOR
    return coarser is not None and abs(coarser - 1) <= _SPACING_TOLERANCE and not _has_the_shape(level, base)


def _has_another_uid(level: Level, base: Level) -> bool:
    return len({level.first.text("PyramidUID"), base.first.text("PyramidUID")} - {""}) > 1


def _lies_elsewhere(level: Level, base: Level) -> bool:
    ours, theirs = _origin(level), _origin(base)
    # An origin is the centre of the first pixel, so it moves a little from level to level.
    slack = _ORIGIN_TOLERANCE + max(level.first.spacing or (0,))
    return bool(ours and theirs and math.dist(ours, theirs) > slack)


def _origin(level: Level) -> list[float]:
    """Millimetres on the glass; empty if not stated."""
    origin = first_item(level.first.dataset, "TotalPixelMatrixOriginSequence")
    try:
        return [float(values_of(origin, f"{axis}OffsetInSlideCoordinateSystem")[0]) for axis in "XY"]
    except IndexError, ValueError, TypeError, DicomError:
        return []


def _only_photograph(instances: Sequence[Instance]) -> str:
    uids = [each.uid for each in instances if is_slide_image(each)]
    if not uids:
        raise DicomError("The series has no slide image: it is not microscopy, or holds only a label or an overview.")
    if len(uids) > 1:
        raise DicomError(f"The series holds {len(uids)} separate photographs. Name its study, or their files.")
    return uids[0]


def _plane(level: Level) -> list[object]:
    dataset = level.first.dataset
    path, origin = first_item(dataset, "OpticalPathSequence"), first_item(dataset, "TotalPixelMatrixOriginSequence")
    return [values_of(path, "OpticalPathIdentifier"), values_of(origin, "ZOffsetInSlideCoordinateSystem")]


def _slack(level: Level) -> float:
    return 0.01 + 2 / min(level.width, level.height)  # sizes are rounded to whole pixels


def _has_the_shape(level: Level, base: Level) -> bool:
    across, down = level.downsample_from(base)
    return abs(across / down - 1) <= _slack(level)


def _covers_the_same_area(level: Level, base: Level) -> bool:
    if not _has_the_shape(level, base) or _has_another_uid(level, base):
        return False
    ours, theirs = level.first.spacing, base.first.spacing
    if not ours or not theirs:
        return True
    return abs(ours[0] / theirs[0] / level.downsample_from(base)[0] - 1) <= _SPACING_TOLERANCE + _slack(level)
