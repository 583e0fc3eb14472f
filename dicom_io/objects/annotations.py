"""Embeddings as Microscopy Bulk Simple Annotations: a rectangle for each patch, a measurement for each dimension."""

import importlib.metadata
import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom.dataset import Dataset
from pydicom.uid import UID

from pathembed.dicom_io.instance import Instance
from pathembed.dicom_io.objects.measurements import measurements_sequence
from pathembed.dicom_io.objects.source_header import as_source
from pathembed.dicom_io.objects.texts import long_string
from pathembed.dicom_io.uids import derived_uid

PRIVATE_GROUP, PRIVATE_CREATOR = 0x0073, "PATHEMBED"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Provenance:
    model: str
    model_sha256: str
    precision: str
    mpp: float
    icc: str
    patch_um: float


def annotation_instance(
    source: Instance,
    boxes: NDArray[np.float64],
    vectors: NDArray[np.float32],
    provenance: Provenance,
    series_uid: str,
    number: int,
    count: int,
) -> Dataset:
    """`boxes` is [N,4]: left, top, right and bottom in the source's pixel matrix. `number` goes from 1 to `count`."""
    import highdicom as hd  # these take a second to import
    from pydicom.sr.codedict import codes

    version = importlib.metadata.version("pathembed")
    model = long_string(provenance.model)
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
        source_images=[as_source(source)],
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
    block.add_new(0x08, "UL", count)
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
