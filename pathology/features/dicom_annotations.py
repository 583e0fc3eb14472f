"""Features as DICOM annotations, in as many instances as their size needs."""

import contextlib
import math
import re
from pathlib import Path

import numpy as np

from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.files import is_dicom, read_instance
from pathembed.dicom_io.objects.annotations import Provenance, annotation_instance
from pathembed.dicom_io.objects.read_annotations import Annotations, read_annotations
from pathembed.dicom_io.uids import derived_uid
from pathembed.pathology.features.feature_file import FeatureFile
from pathembed.pathology.features.slide_features import Features, Scratch, Written

_MEASUREMENTS_IN_AN_INSTANCE = 4_000_000  # 16 MB
_NUMBERED = re.compile(r"(.*)\.\d{3,}\.dcm", re.DOTALL)


def write_annotations(features: Features, scratch: Scratch) -> Written:
    assert features.slide.header
    model, grid, origins = features.model, features.grid, features.selection.origins
    provenance = Provenance(model.model, model.model_sha256, model.precision, grid.mpp, features.icc, grid.patch_um)
    boxes = np.hstack([grid.at_level0(origins), grid.at_level0(origins + grid.side)]).astype(float)
    step, series_uid = max(1, _MEASUREMENTS_IN_AN_INSTANCE // model.dimensions), derived_uid(features.key)
    count = math.ceil(len(boxes) / step)
    for number, vectors in enumerate(features.vectors.blocks(step), 1):
        part = boxes[(number - 1) * step : number * step]
        instance = annotation_instance(features.slide.header, part, vectors, provenance, series_uid, number, count)
        instance.save_as(scratch(number), enforce_file_format=True)
        yield f"dicom/{features.name}.{number:03}.dcm", scratch(number)


def read_series(path: Path) -> FeatureFile:
    """All of a slide's instances, from any one of them. Raises DicomError and ValueError."""
    name = match[1] if (match := _NUMBERED.fullmatch(path.name)) else None
    parts = _parts(path, name)
    boxes, made = np.concatenate([each.boxes for each in parts]).astype(np.int64), parts[0].provenance
    return FeatureFile(
        name=name or path.stem,
        features=np.concatenate([each.vectors for each in parts]),
        coords=boxes[:, :2],
        patch_size_level0=round(float(np.mean(boxes[:, 2] - boxes[:, 0]))),
        patch_um=made.patch_um,
        mpp=made.mpp,
        model=made.model,
        model_sha256=made.model_sha256,
        precision=made.precision,
        icc=made.icc,
    )


def _parts(path: Path, name: str | None) -> list[Annotations]:
    """The series' instances in the file's folder: NAME.001.dcm and on, or under any names, as an archive gives them."""
    named = read_annotations(path)
    others = [] if named.count_in_series == 1 else [each for each in path.parent.iterdir() if each != path]
    if name:
        others = [each for each in others if (match := _NUMBERED.fullmatch(each.name)) and match[1] == name]
    else:
        others = [each for each in others if _series_uid(each) == named.series_uid]
    found = [*map(read_annotations, others), named]
    parts = {each.number: each for each in found if each.series_uid == named.series_uid}
    for number in range(1, (named.count_in_series or max(parts)) + 1):
        if number not in parts:
            missing = f"{name}.{number:03}.dcm" if name else f"part {number} of its series"
            raise ValueError(f"{missing} is missing beside it")
    return [parts[number] for number in sorted(parts)]


def _series_uid(path: Path) -> str | None:
    with contextlib.suppress(OSError, DicomError):
        if path.is_file() and is_dicom(path):
            return read_instance(path).text("SeriesInstanceUID")
    return None
