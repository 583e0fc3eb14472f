"""The eight DICOM requirements of the Path Foundation API.

What makes pixels wrong or ambiguous is raised. The rest is returned as findings, which the caller may
report or refuse, because slides that Google's own server reads do not meet them all.
"""

import enum
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.instance import MICROSCOPY_CLASSES, Instance, values_of


class Requirement(enum.IntEnum):
    SUPPORTED_SOP_CLASS = 1
    SINGLE_PYRAMID = 2
    UNIFORM_ICC_PROFILE = 3
    SINGLE_FRAGMENT_FRAMES = 4
    SINGLE_FOCAL_PLANE = 5
    SINGLE_OPTICAL_PATH = 6
    DECODABLE_TRANSFER_SYNTAX = 7
    REQUIRED_TAGS = 8

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ").replace("sop", "SOP").replace("icc", "ICC")


@dataclass(frozen=True)
class Finding:
    requirement: Requirement
    problem: str

    def __str__(self) -> str:
        return f"{self.problem} (DICOM requirement {self.requirement.value}: {self.requirement.label}.)"


_TAGS = ("ImageType", "Modality", "SeriesInstanceUID", "StudyInstanceUID", "HighBit")
_WHOLE_SLIDE_TAGS = ("ImagedVolumeWidth", "ImagedVolumeHeight")


def require_plain_pixels(instance: Instance) -> None:
    for finding in pixel_findings(instance):
        raise DicomError(str(finding))


def pixel_findings(instance: Instance) -> Iterator[Finding]:
    """Reasons why the instance is not one plane of 8-bit grey or colour pixels."""
    name, sop_class = f"Instance {instance.uid}", instance.text("SOPClassUID")
    if sop_class not in MICROSCOPY_CLASSES:
        yield Finding(
            Requirement.SUPPORTED_SOP_CLASS,
            f"{name} has the SOP class {sop_class or '(none)'}. Use a VL Whole Slide Microscopy, VL Microscopic "
            "or VL Slide-Coordinates Microscopic image.",
        )
        return
    if (planes := instance.number("TotalPixelMatrixFocalPlanes") or 1) > 1:
        yield Finding(Requirement.SINGLE_FOCAL_PLANE, f"{name} has {planes} focal planes. Export one.")
    paths = max(instance.number("NumberOfOpticalPaths") or 1, len(values_of(instance.dataset, "OpticalPathSequence")))
    if paths > 1:
        yield Finding(Requirement.SINGLE_OPTICAL_PATH, f"{name} has {paths} optical paths. Export one.")
    for keyword, allowed in {
        "SamplesPerPixel": (1, 3),
        "BitsAllocated": (8,),
        "BitsStored": (8, None),
        "HighBit": (7, None),
        "PixelRepresentation": (0, None),
    }.items():
        if (value := instance.number(keyword)) not in allowed:
            has = f"no {keyword}" if value is None else f"{keyword} {value}"
            yield Finding(Requirement.REQUIRED_TAGS, f"{name} has {has}. Export it as unsigned 8-bit grey or colour.")


def tag_findings(instance: Instance) -> Iterator[Finding]:
    """Required tags that the pixels can be read without."""
    keywords = _TAGS + _WHOLE_SLIDE_TAGS * instance.is_pyramid_level
    missing = [keyword for keyword in keywords if not instance.text(keyword)]
    if instance.is_pyramid_level and not instance.spacing:
        missing.append("PixelSpacing")
    if instance.text("ConcatenationUID") and not instance.text("ConcatenationFrameOffsetNumber"):
        missing.append("ConcatenationFrameOffsetNumber")
    if missing:
        yield Finding(Requirement.REQUIRED_TAGS, f"Instance {instance.uid} lacks {', '.join(missing)}.")


def pyramid_findings(instances: Sequence[Instance]) -> Iterator[Finding]:
    classes = {each.text("SOPClassUID") for each in instances} & set(MICROSCOPY_CLASSES)
    if len(classes) > 1 and any(each.is_whole_slide for each in instances):
        yield Finding(Requirement.SINGLE_PYRAMID, "The series mixes whole slide images with other microscopy images.")
    levels = [each for each in instances if each.is_pyramid_level]
    by_size = defaultdict(set)
    for each in levels:
        size = each.text("TotalPixelMatrixColumns"), each.text("TotalPixelMatrixRows")
        by_size[size].add(each.text("ConcatenationUID") or each.uid)
    if any(len(same) > 1 for same in by_size.values()) or len({each.text("PyramidUID") for each in levels} - {""}) > 1:
        yield Finding(Requirement.SINGLE_PYRAMID, "The series holds more than one pyramid, or a level twice.")
