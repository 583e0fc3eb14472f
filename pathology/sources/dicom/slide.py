"""A DICOM series as slides: one for each scan region, and one for each photograph."""

import contextlib
import math
from collections.abc import Sequence

from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.instance import Instance, first_item, spacing_in, texts_of, values_of
from pathembed.dicom_io.level import Level
from pathembed.dicom_io.pyramid import is_slide_image, pyramid_of, region_uids
from pathembed.dicom_io.series import Series
from pathembed.pathology.sources import bright_field
from pathembed.pathology.sources.dicom.source import DicomSource
from pathembed.pathology.sources.slide import Slide, SlideLevel

_EPIFLUORESCENCE = "111743"  # PS3.16 CID 8123

Spacing = tuple[float, float]  # millimetres across and down


def slides_among(instances: Sequence[Instance]) -> list[str | None]:
    """Of one series: None for its widest pyramid, and an instance's UID for each other region or photograph."""
    images = [each for each in instances if is_slide_image(each)]
    found = list(dict.fromkeys(None if each.is_whole_slide else each.uid for each in images))
    return [*found, *region_uids(instances)] if None in found else found


def dicom_slide(series: Series, named_uid: str | None = None) -> Slide:
    pyramid = pyramid_of(series.instances, named_uid)
    base = pyramid.levels[0]
    lights = values_of(first_item(base.first.dataset, "OpticalPathSequence"), "IlluminationTypeCodeSequence")
    if base.first.size("SamplesPerPixel") == 1 and any(
        _EPIFLUORESCENCE in texts_of(each, "CodeValue") for each in lights if hasattr(each, "get")
    ):
        raise bright_field.fluorescence("by its optical path's illumination")
    levels = [SlideLevel(DicomSource(series, level), level.downsample_from(base), level) for level in pyramid.levels]
    spacing, source = _spacing(series, base)
    mpp = spacing and (round(spacing[0] * 1000, 9), round(spacing[1] * 1000, 9))
    return Slide(levels, mpp, list(pyramid.warnings), mpp_source=source)


def _spacing(series: Series, level: Level) -> tuple[Spacing | None, str]:
    if spacing := level.first.spacing:
        return spacing, "PixelSpacing"
    if not level.first.is_whole_slide:
        return None, ""
    if spacing := _per_frame(series, level.first):
        return spacing, "the PixelSpacing of each frame"
    spacing = _by_volume(level)
    return spacing, "ImagedVolumeWidth" if spacing else ""


def _per_frame(series: Series, instance: Instance) -> Spacing | None:
    groups = [each for each in series.frame_groups(instance) if hasattr(each, "get")]
    found = [each for group in groups if (each := spacing_in(first_item(group, "PixelMeasuresSequence")))]
    if any(not math.isclose(each[axis], found[0][axis], rel_tol=0.01) for each in found for axis in (0, 1)):
        raise DicomError(f"The frames of instance {instance.uid} state different scales. Export the slide again.")
    return found[0] if found else None


def _by_volume(level: Level) -> Spacing | None:
    """Writers swap its width and height, or give those of the glass, so it counts only if it makes pixels square."""
    with contextlib.suppress(ValueError):
        width, height = (float(level.first.text(f"ImagedVolume{side}") or 0) for side in ("Width", "Height"))
        for across, down in ((width, height or width * level.height / level.width), (height, width)):
            spacing = across / level.width, down / level.height
            if 1e-30 < spacing[0] < 1e30 and math.isclose(*spacing, rel_tol=0.02):
                return spacing
    return None
