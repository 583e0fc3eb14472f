"""Features as DICOM annotations, in as many instances as their size needs."""

import itertools

import numpy as np

from pathembed.dicom_io.objects.annotations import Provenance, annotation_instance, derived_uid
from pathembed.model.options import PATCH_SIZE
from pathembed.pathology.features.slide_features import Features, Scratch, Written

_MEASUREMENTS_IN_AN_INSTANCE = 4_000_000  # 16 MB


def write_annotations(features: Features, scratch: Scratch) -> Written:
    assert features.slide.header
    model, grid, origins = features.model, features.grid, features.selection.origins
    provenance = Provenance(model.model, model.model_sha256, model.precision, grid.mpp, features.icc)
    boxes = np.hstack([grid.at_level0(origins), grid.at_level0(origins + PATCH_SIZE)]).astype(float)
    step, series_uid = max(1, _MEASUREMENTS_IN_AN_INSTANCE // model.dimensions), derived_uid(features.key)
    for number, vectors in zip(itertools.count(1), features.vectors.blocks(step)):
        part = boxes[(number - 1) * step : number * step]
        instance = annotation_instance(features.slide.header, part, vectors, provenance, series_uid, number)
        instance.save_as(scratch(number), enforce_file_format=True)
        yield f"dicom/{features.name}.{number:03}.dcm", scratch(number)
