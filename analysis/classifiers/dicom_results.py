"""What a classifier says of a DICOM slide, as DICOM instances."""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset

from pathembed.analysis.classifiers.classifier import RESEARCH_ONLY, Classifier, Prediction, class_colour
from pathembed.analysis.errors import AnalysisError
from pathembed.dicom_io.instance import Instance
from pathembed.dicom_io.objects.classification import Classification
from pathembed.dicom_io.objects.raster import rasterise
from pathembed.dicom_io.objects.score_report import report_instance
from pathembed.dicom_io.objects.segmentation import matrix_size, segmentation_instance
from pathembed.dicom_io.uids import derived_uid
from pathembed.pathology.features.feature_file import FeatureFile


def segmentation_of(
    header: Instance, file: FeatureFile, prediction: Prediction, classifier: Classifier, uid_salt: str = ""
) -> Dataset:
    """`header` is of the slide's level 0. Raises AnalysisError, and DicomError if the header has no size."""
    if file.coords is None or not (side := file.patch_size_level0):
        raise AnalysisError(f"The features of {file.name} do not say where their patches lie. Embed the slide again.")
    if not (spacing := header.spacing):
        if not file.patch_um:
            raise AnalysisError(f"Neither {file.name} nor its features state a scale. Embed it with --default-mpp.")
        spacing = (file.patch_um / side / 1000,) * 2
    size = matrix_size(header)
    if (outside := ((file.coords >= size) | (file.coords <= -side)).any(axis=1)).any():
        x, y = file.coords[outside.argmax()]
        raise AnalysisError(
            f"{file.name} has a patch at ({x}, {y}), outside the {size[0]} x {size[1]} pixels of instance "
            f"{header.uid}. The features are of another slide; embed this one."
        )
    boxes = np.hstack([file.coords, np.add(file.coords, (side, _height(file.coords, side, file.patch_um, spacing)))])
    return segmentation_instance(
        header,
        spacing,
        rasterise(boxes, prediction.heat, size),
        _classification(header, file, classifier, uid_salt),
        [class_colour(index) for index in range(len(classifier.classes))],
    )


def report_of(
    segmentation: Dataset,
    header: Instance,
    file: FeatureFile,
    prediction: Prediction,
    classifier: Classifier,
    uid_salt: str = "",
) -> Dataset:
    """`segmentation` is what `segmentation_of` gave for the other arguments."""
    about = _classification(header, file, classifier, uid_salt)
    return report_instance(segmentation, slide_scores(prediction), len(prediction.patches), about)


def slide_scores(prediction: Prediction) -> list[float]:
    """Without the digits that float32 does not have."""
    return [round(each, 6) for each in prediction.slide.tolist()]


def _height(coords: NDArray[np.int64], width: int, microns: float | None, spacing: tuple[float, float]) -> int:
    """Of a patch, in level-0 pixels. It is square on the glass, unless the slide's pixels were taken to be square."""
    across, down = (np.diff(np.unique(each)).min(initial=2**40) for each in coords.T)
    has_square_steps = across < 2**40 and abs(across - down) <= 1
    has_other_scale = microns and not math.isclose(microns, width * spacing[0] * 1000, rel_tol=0.01)
    return width if has_square_steps or has_other_scale else max(1, round(width * spacing[0] / spacing[1]))


def _classification(header: Instance, file: FeatureFile, classifier: Classifier, uid_salt: str) -> Classification:
    """UIDs follow from the inputs and not the scores, whose last digits may differ when work is done again."""
    places = hashlib.sha256(np.ascontiguousarray(file.coords, "<i8").tobytes()).hexdigest()
    vectors = (file.model_sha256, file.precision, file.icc, file.patch_size_level0, places)
    weights = classifier.sha256 or hashlib.sha256(classifier.head.weights.tobytes()).hexdigest()
    key = derived_uid(header.uid, *map(str, vectors), weights, classifier.classes, uid_salt)
    encoder = classifier.provenance.encoder
    return Classification(key, classifier.name, classifier.sha256, classifier.classes, encoder, RESEARCH_ONLY)
