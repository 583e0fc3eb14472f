"""Embeddings as Microscopy Bulk Simple Annotations: a rectangle for each patch, a measurement for each dimension."""

import contextlib
import copy
import datetime
import hashlib
import importlib.metadata
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import config
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset
from pydicom.uid import UID
from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR

from pathembed.dicom_io.instance import Instance, texts_of
from pathembed.dicom_io.objects.character_sets import corrected, header_with_true_text
from pathembed.dicom_io.objects.measurements import measurements_sequence
from pathembed.dicom_io.web.json_reader import is_plain

PRIVATE_GROUP, PRIVATE_CREATOR = 0x0073, "PATHEMBED"
FORMAT_VERSION = 1
_COPIED_GROUPS = (0x0008, 0x0010, 0x0012, 0x0020, 0x0032, 0x0038, 0x0040)  # patient, study and specimen
_MAY_BE_EMPTY = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "AccessionNumber", "ReferringPhysicianName"),
    *("StudyID", "StudyDate", "StudyTime", "FrameOfReferenceUID"),
)


@dataclass(frozen=True)
class Provenance:
    model: str
    model_sha256: str
    precision: str
    mpp: float
    icc: str
    patch_um: float


def derived_uid(*parts: object) -> str:
    """The same parts always give the same UID, so work that is done twice is stored once."""
    return f"2.25.{int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:16])}"


def annotation_instance(
    source: Instance,
    boxes: NDArray[np.float64],
    vectors: NDArray[np.float32],
    provenance: Provenance,
    series_uid: str,
    number: int,
) -> Dataset:
    """`boxes` is [N,4]: left, top, right and bottom in the source's pixel matrix. `number` counts from 1."""
    import highdicom as hd  # these take a second to import
    from pydicom.sr.codedict import codes

    version = importlib.metadata.version("pathembed")
    model = provenance.model.replace("\\", "/").encode()[:64].decode(errors="ignore")
    group = hd.ann.AnnotationGroup(
        number=1,
        uid=derived_uid(series_uid, number, "group"),
        label="Patch embeddings",
        annotated_property_category=codes.SCT.Tissue,
        annotated_property_type=codes.SCT.Tissue,
        graphic_type=hd.ann.GraphicTypeValues.RECTANGLE,
        graphic_data=list(boxes[:, [0, 1, 2, 1, 2, 3, 0, 3]].reshape(-1, 4, 2).astype(np.float32)),
        algorithm_type=hd.ann.AnnotationGroupGenerationTypeValues.AUTOMATIC,
        algorithm_identification=hd.AlgorithmIdentificationSequence(
            name=model, family=codes.cid7162.ArtificialIntelligence, version=provenance.model_sha256
        ),
    )
    instance = hd.ann.MicroscopyBulkSimpleAnnotations(
        source_images=[_as_source(source)],
        annotation_coordinate_type=hd.ann.AnnotationCoordinateTypeValues.SCOORD,
        annotation_groups=[group],
        series_instance_uid=series_uid,
        series_number=9001,
        sop_instance_uid=derived_uid(series_uid, number),
        instance_number=number,
        manufacturer="pathembed",
        manufacturer_model_name="pathembed",
        software_versions=version,
        device_serial_number="0",
        content_label="EMBEDDINGS",
        series_description="Patch embeddings",
        specific_character_set="ISO_IR 192",
    )
    if "SpecimenDescriptionSequence" not in instance:  # a specimen has its own laterality
        instance.Laterality = source.text("Laterality") if source.text("Laterality") in ("L", "R") else None
    block = instance.private_block(PRIVATE_GROUP, PRIVATE_CREATOR, create=True)
    block.add_new(0x01, "LO", model)
    block.add_new(0x02, "LO", provenance.model_sha256)
    block.add_new(0x03, "FD", provenance.mpp)
    block.add_new(0x04, "LO", provenance.precision)
    block.add_new(0x05, "LO", provenance.icc)
    block.add_new(0x06, "UL", FORMAT_VERSION)
    block.add_new(0x07, "FD", provenance.patch_um)
    return _with_measurements(instance, vectors)


def with_new_uids(file: Path, series_uid: str, new_uid: Callable[[], str]) -> Dataset:
    """An instance that we wrote, with UIDs from another source in place of the derived ones."""
    instance = pydicom.dcmread(file)
    instance.SeriesInstanceUID = series_uid
    instance.SOPInstanceUID = instance.file_meta.MediaStorageSOPInstanceUID = UID(new_uid())
    instance.AnnotationGroupSequence[0].AnnotationGroupUID = new_uid()
    return instance


def _with_measurements(instance: Dataset, vectors: NDArray[np.float32]) -> Dataset:
    """pydicom writes an encoded element without parsing it only in a dataset that it has read."""
    instance.save_as(file := io.BytesIO(), enforce_file_format=True)
    file.seek(0)
    result, measurements = pydicom.dcmread(file), measurements_sequence(vectors)
    result.AnnotationGroupSequence[0][measurements.tag] = measurements
    return result


def _as_source(source: Instance) -> Dataset:
    """What highdicom copies from, with the attributes that it expects and real slides lack."""
    stored = header_with_true_text(source)
    header = _readable(stored, texts_of(stored, "SpecificCharacterSet"), _COPIED_GROUPS)
    for keyword in _MAY_BE_EMPTY:
        if keyword not in header:
            setattr(header, keyword, None)
    if header.PatientSex not in ("M", "F", "O"):
        header.PatientSex = None
    header.Modality = header.get("Modality") or "SM"
    return header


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
