"""Reads back an annotation instance that we wrote."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom
from numpy.typing import NDArray

from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.objects.annotations import FORMAT_VERSION, PRIVATE_CREATOR, PRIVATE_GROUP, Provenance

_SIDE_WHERE_UNSTATED = 224  # pixels: all that there was before the patch's size had a tag


class Annotations(NamedTuple):
    boxes: NDArray[np.float32]  # [N,4]: left, top, right and bottom
    vectors: NDArray[np.float32]  # [N,D]
    provenance: Provenance
    series_uid: str
    number: int
    count_in_series: int | None  # which the first release did not state


def read_annotations(file: Path) -> Annotations:
    """Errors leave the file's name to the caller."""
    try:
        instance = pydicom.dcmread(file, stop_before_pixels=True)
        if PRIVATE_CREATOR not in instance.private_creators(PRIVATE_GROUP):
            raise DicomError("it is DICOM, but not embeddings from pathembed")
        return _parse(instance)
    except DicomError:
        raise
    except Exception as error:  # pydicom's errors have no common base
        raise DicomError(f"it is damaged ({error})") from error


def _parse(instance: pydicom.Dataset) -> Annotations:
    block, group = instance.private_block(PRIVATE_GROUP, PRIVATE_CREATOR), instance.AnnotationGroupSequence[0]

    def value(element: int, number_type: str = "") -> str | float:
        """An archive that converts to implicit VR leaves private values as bytes."""
        if not isinstance(stored := block[element].value, bytes):
            return float(stored) if number_type else str(stored)
        return float(np.frombuffer(stored, number_type)[0]) if number_type else stored.decode().strip(" \0")

    if (version := int(value(6, "<u4"))) > FORMAT_VERSION:
        raise DicomError(f"it has format {version}, from a later pathembed. Upgrade")
    mpp = float(value(3, "<f8"))
    microns = float(value(7, "<f8")) if 7 in block else _SIDE_WHERE_UNSTATED * mpp
    provenance = Provenance(str(value(1)), str(value(2)), str(value(4)), mpp, str(value(5)), microns)
    boxes = np.frombuffer(group.PointCoordinatesData, "<f4").reshape(group.NumberOfAnnotations, 8)[:, [0, 1, 4, 5]]
    by_code = {each.ConceptNameCodeSequence[0].CodeValue: each for each in group.MeasurementsSequence}
    columns = [by_code[f"E{index}"].MeasurementValuesSequence[0].FloatingPointValues for index in range(len(by_code))]
    vectors = np.stack([np.frombuffer(each, "<f4").reshape(len(boxes)) for each in columns], axis=1)
    count = int(value(8, "<u4")) if 8 in block else None
    return Annotations(boxes, vectors, provenance, instance.SeriesInstanceUID, int(instance.InstanceNumber), count)
