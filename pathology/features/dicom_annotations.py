"""Features as DICOM annotations, in as many instances as their size needs."""

import itertools
import re
from pathlib import Path

import numpy as np

from pathembed.dicom_io.objects.annotations import Provenance, annotation_instance, derived_uid
from pathembed.dicom_io.objects.read_annotations import read_annotations
from pathembed.pathology.features.feature_file import FeatureFile
from pathembed.pathology.features.slide_features import Features, Scratch, Written

_MEASUREMENTS_IN_AN_INSTANCE = 4_000_000  # 16 MB


def write_annotations(features: Features, scratch: Scratch) -> Written:
    assert features.slide.header
    model, grid, origins = features.model, features.grid, features.selection.origins
    provenance = Provenance(model.model, model.model_sha256, model.precision, grid.mpp, features.icc, grid.patch_um)
    boxes = np.hstack([grid.at_level0(origins), grid.at_level0(origins + grid.side)]).astype(float)
    step, series_uid = max(1, _MEASUREMENTS_IN_AN_INSTANCE // model.dimensions), derived_uid(features.key)
    for number, vectors in zip(itertools.count(1), features.vectors.blocks(step)):
        part = boxes[(number - 1) * step : number * step]
        instance = annotation_instance(features.slide.header, part, vectors, provenance, series_uid, number)
        instance.save_as(scratch(number), enforce_file_format=True)
        yield f"dicom/{features.name}.{number:03}.dcm", scratch(number)


def read_series(path: Path) -> FeatureFile:
    """All of a slide's instances, from any one of NAME.001.dcm and on. Raises DicomError and ValueError."""
    name, parts = path.stem, [named := read_annotations(path)]
    if match := re.fullmatch(r"(.*)\.\d{3,}\.dcm", path.name, re.DOTALL):
        name, is_fellow = match[1], re.compile(re.escape(match[1]) + r"\.\d{3,}\.dcm").fullmatch
        fellows = (read_annotations(each) for each in path.parent.iterdir() if is_fellow(each.name) and each != path)
        parts += [each for each in fellows if each.series_uid == named.series_uid]
        parts.sort(key=lambda each: each.number)
        if missing := set(range(1, parts[-1].number)) - {each.number for each in parts}:
            raise ValueError(f"{name}.{min(missing):03}.dcm is missing beside it")
    boxes, made = np.concatenate([each.boxes for each in parts]).astype(np.int64), named.provenance
    return FeatureFile(
        name=name,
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
