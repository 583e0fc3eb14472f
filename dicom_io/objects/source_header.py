"""A slide's patient, study and specimen, fit to be copied into what we write."""

import contextlib
import copy
import datetime
import re

from pydicom import config
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset
from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR

from pathembed.dicom_io.instance import Instance, texts_of, values_of
from pathembed.dicom_io.objects.character_sets import corrected, header_with_true_text
from pathembed.dicom_io.web.json_reader import is_plain

_COPIED_GROUPS = (0x0008, 0x0010, 0x0012, 0x0020, 0x0032, 0x0038, 0x0040)  # patient, study and specimen
_MAY_BE_EMPTY = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "AccessionNumber", "ReferringPhysicianName"),
    *("StudyID", "StudyDate", "StudyTime", "FrameOfReferenceUID"),
)


def as_source(source: Instance) -> Dataset:
    """What highdicom copies from, with the attributes that it expects and real slides lack."""
    stored = header_with_true_text(source)
    header = _readable(stored, texts_of(stored, "SpecificCharacterSet"), _COPIED_GROUPS)
    for keyword in _MAY_BE_EMPTY:
        if keyword not in header:
            setattr(header, keyword, None)
    if header.PatientSex not in ("M", "F", "O"):
        header.PatientSex = None
    header.Modality = header.get("Modality") or "SM"
    if _items(header, "SpecimenDescriptionSequence"):
        _complete_specimens(header)
    return header


def _complete_specimens(header: Dataset) -> None:
    """PS3.3 C.7.6.22: with the attributes that may be empty, and without steps that say nothing."""
    for keyword in ("IssuerOfTheContainerIdentifierSequence", "ContainerTypeCodeSequence"):
        header.setdefault(keyword, [])
    for specimen in header.SpecimenDescriptionSequence:
        specimen.setdefault("IssuerOfTheSpecimenIdentifierSequence", [])
        for step in (steps := _items(specimen, "SpecimenPreparationSequence")):
            contents = _items(step, "SpecimenPreparationStepContentItemSequence")
            step.SpecimenPreparationStepContentItemSequence = [each for each in contents if each.get("ValueType")]
        specimen.SpecimenPreparationSequence = [
            each for each in steps if each.SpecimenPreparationStepContentItemSequence
        ]


def _items(dataset: Dataset, keyword: str) -> list[Dataset]:
    return [each for each in values_of(dataset, keyword) if isinstance(each, Dataset)]


def _readable(dataset: Dataset, character_sets: list[str], groups: tuple[int, ...] | None = None) -> Dataset:
    """A copy with text decoded, and without what cannot be written back."""
    result = Dataset()
    for tag in [tag for tag in dataset.keys() if not tag.is_private and (not groups or tag.group in groups)]:  # noqa: SIM118
        try:
            element = copy.copy(dataset[tag])
        except Exception:  # pydicom parses a file's elements on first use, and fails in many ways
            continue
        if element.VR == "SQ":
            result.add_new(tag, "SQ", [_readable(item, character_sets) for item in element.value])
        elif element.VR in CUSTOMIZABLE_CHARSET_VR and is_plain(element):
            texts = [] if element.is_empty else element.value if element.VM > 1 else [element.value]
            text = corrected("\\".join(map(str, texts)), character_sets)
            result.add(DataElement(tag, element.VR, text, validation_mode=config.IGNORE))
        elif element.VR in ("DA", "TM") and not element.is_empty:
            moments = map(str, element.value if element.VM > 1 else [element.value])
            result.add_new(tag, element.VR, "\\".join(_valid_moment(element.VR, each) for each in moments))
        elif is_plain(element) and element.keyword != "SpecificCharacterSet":
            result.add(element)
    return result


def _valid_moment(vr: str, text: str) -> str:
    """In today's form if it is in the old one, with separators; empty if it is no date or time at all."""
    if vr == "TM":
        time = re.fullmatch(
            r"((?:[01]\d|2[0-3])(?:[0-5]\d(?:[0-5]\d(?:\.\d{1,6})?)?)?)((?<=\.\d{6})\d*)?",
            text.strip().replace(":", ""),
        )
        return time[1] if time else ""
    with contextlib.suppress(ValueError):
        if date := re.fullmatch(r"(\d{4})[-./]?(\d\d)[-./]?(\d\d)", text.strip()):
            return datetime.date(*map(int, date.groups())).isoformat().replace("-", "")
    return ""
