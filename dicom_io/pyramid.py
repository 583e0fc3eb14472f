"""The levels of a series that show the same tissue, finest first."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

from dicom_io.errors import DicomError
from dicom_io.instance import MICROSCOPY_CLASSES, Instance, first_item, values_of
from dicom_io.level import Level, level_of

_SPACING_TOLERANCE = 0.05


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


def pyramid_of(instances: Sequence[Instance], named_uid: str | None = None) -> Pyramid:
    """A named instance that is no part of the series' pyramid is a pyramid of its own."""
    if not named_uid:
        return _pyramid(instances)
    named = level_of(instances, named_uid)
    if not named.first.is_whole_slide:
        return Pyramid([named], [])
    with contextlib.suppress(DicomError):
        whole = _pyramid(instances)
        if any(level.uid == named.uid for level in whole.levels):
            return whole
    return Pyramid(
        [named], [f"Instance {named.uid} stands apart from its series' levels; coordinates are in its own pixels."]
    )


def _pyramid(instances: Sequence[Instance]) -> Pyramid:
    if not (heads := level_heads(instances)):
        return Pyramid([level_of(instances, _only_photograph(instances))], [])
    base = level_of(instances, heads[0].uid)
    levels, warnings = [base], []
    for head in heads[1:]:
        try:
            level = level_of(instances, head.uid)
        except DicomError as error:
            warnings.append(f"A level was passed over. {error}")
            continue
        if (level.width, level.height) == (levels[-1].width, levels[-1].height):
            if _plane(level) != _plane(levels[-1]):
                raise DicomError(
                    f"Instances {levels[-1].uid} and {level.uid} are different focal planes or optical paths of one "
                    "level. Export one."
                )
            warnings.append(f"Instance {level.uid} was passed over: it has the size of {levels[-1].uid}.")
        elif not _covers_the_same_area(level, base):
            warnings.append(f"Instance {level.uid} was passed over: it is another region, or its spacing is wrong.")
        else:
            levels.append(level)
    return Pyramid(levels, warnings)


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


def _covers_the_same_area(level: Level, base: Level) -> bool:
    across, down = level.downsample_from(base)
    slack = 0.01 + 2 / min(level.width, level.height)  # sizes are rounded to whole pixels
    if abs(across / down - 1) > slack:
        return False
    if len({level.first.text("PyramidUID"), base.first.text("PyramidUID")} - {""}) > 1:
        return False
    ours, theirs = level.first.spacing, base.first.spacing
    if not ours or not theirs:
        return True
    return abs(ours[0] / theirs[0] / across - 1) <= _SPACING_TOLERANCE + slack
