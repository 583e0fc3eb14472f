"""A classifier's Segmentation and report, read back with highdicom and checked by dciodvfy."""

import io
from dataclasses import replace

import highdicom as hd
import numpy as np
import pydicom
import pytest

from pathembed.analysis.classifiers.classifier import RESEARCH_ONLY, Classifier, Linear, Prediction
from pathembed.analysis.classifiers.dicom_results import report_of, segmentation_of
from pathembed.analysis.errors import AnalysisError
from pathembed.analysis.provenance import Provenance
from pathembed.dicom_io.instance import Instance
from pathembed.pathology.features.feature_file import FeatureFile
from tests.support.dicom import dataset, file_bytes, photograph, slide
from tests.support.segmentations import dciodvfy_errors, heat_at, scores_in

HEAD = Linear(np.eye(2, dtype=np.float32), np.zeros(2, np.float32))
CLASSIFIER = Classifier("patch", ("stroma", "tumour"), Provenance(2), HEAD, name="colon", sha256="c" * 64)


def level(size=(9000, 7000), spacing=(0.00025, 0.00025), **changes):
    measures = [dataset(PixelMeasuresSequence=[dataset(PixelSpacing=list(spacing[::-1]))])]
    sizes = {"TotalPixelMatrixColumns": size[0], "TotalPixelMatrixRows": size[1]}
    return slide(SharedFunctionalGroupsSequence=measures, **sizes, **changes)


def lattice(across, down, step, offset=(0, 0)):
    return np.rint(np.mgrid[:across, :down].reshape(2, -1).T * step + offset).astype(np.int64)


def scored(coords, side=448, heat=None, mpp=0.25):
    heat = np.random.default_rng(0).uniform(0.1, 0.9, len(coords)) if heat is None else np.array(heat)
    heat = np.stack([1 - heat, heat], axis=1).astype(np.float32)
    file = FeatureFile("a", heat, np.asarray(coords), patch_size_level0=side, patch_um=side * mpp)
    return file, Prediction(heat.mean(axis=0), heat)


TURNED = {
    "ImageOrientationSlide": [0.6, 0.8, 0, 0.8, -0.6, 0],
    "TotalPixelMatrixOriginSequence": [dataset(XOffsetInSlideCoordinateSystem=-3.5, YOffsetInSlideCoordinateSystem=61)],
}
PLACES = {  # the slide; its patches; their width and height; how near to an edge the value must be right
    "on a grid": (level(), lattice(19, 14, 448), (448, 448), 0.1),
    "turned and moved": (level(**TURNED), lattice(19, 14, 448), (448, 448), 0.1),
    "oblong pixels": (level(spacing=(0.00025, 0.0004), **TURNED), lattice(19, 24, (448, 280)), (448, 280), 0.1),
    "oblong pixels, taken as square": (level(spacing=(0.00025, 0.0004)), lattice(19, 14, 448), (448, 448), 0.1),
    "a side of 443.4": (level(), lattice(19, 14, 443.4), (443, 443), 56),
    "off the grid": (level(), lattice(9, 7, 901, (37, 101)), (448, 448), 56),
}


@pytest.mark.parametrize("name", PLACES)
def test_each_patch_lies_on_its_tissue(name):
    source, coords, sides, margin = PLACES[name]
    kept = np.arange(len(coords)) % 5 > 0
    file, prediction = scored(coords[kept])
    file = replace(file, patch_size_level0=sides[0], patch_um=sides[0] * 0.25)
    result = segmentation_of(Instance(source), file, prediction, CLASSIFIER)
    corners = [(x, y) for x in (margin, sides[0] - margin) for y in (margin, sides[1] - margin)]
    found = heat_at(result, source, np.concatenate([coords + each for each in corners])).reshape(4, -1, 2)
    assert np.abs(found[:, kept] - prediction.heat).max() < 0.51 / 255
    assert not found[:, ~kept].any()
    # Slim ignores the origin, and rounds one ratio of spacings to a whole number.
    ratios = np.divide(Instance(result).spacing, Instance(source).spacing)
    assert ratios == pytest.approx([round(ratios[0])] * 2)
    assert result.FrameOfReferenceUID == source.FrameOfReferenceUID


def test_overlapping_patches_are_averaged_and_rounding_leaves_no_seams():
    source = level()
    result = segmentation_of(Instance(source), *scored([(0, 0), (224, 0)], heat=[0.2, 0.6]), CLASSIFIER)
    found = heat_at(result, source, [(100, 9), (300, 9), (600, 9), (700, 9)])
    assert found[:, 1] == pytest.approx([0.2, 0.4, 0.6, 0], abs=0.003)
    result = segmentation_of(Instance(source), *scored(lattice(9, 1, 301, (0, 20))), CLASSIFIER)
    assert not heat_at(result, source, lattice(50, 1, 56, (9, 490))).any()  # two patches reach no further than one
    result = segmentation_of(Instance(source), *scored(lattice(19, 14, 448.45)), CLASSIFIER)
    assert heat_at(result, source, lattice(400, 300, 20, 1)).sum(axis=1) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(("step", "most_bytes"), [(448, 600_000), (447.7, 10_000_000)])
def test_a_hundred_thousand_patches_stay_small(step, most_bytes):
    source, (file, prediction) = level((180_000, 113_000)), scored(lattice(400, 250, step))
    result = segmentation_of(Instance(source), file, prediction, CLASSIFIER)
    assert len(file_bytes(result)) < most_bytes
    assert np.abs(heat_at(result, source, file.coords + 224) - prediction.heat).max() < 0.51 / 255


SPECIMEN = dataset(
    SpecimenIdentifier="Ä-1",
    SpecimenUID="1.2.3",
    SpecimenPreparationSequence=[dataset(SpecimenPreparationStepContentItemSequence=[dataset()])],
)
SOURCES = {
    "complete": slide(PatientName="Müller^Jörg", SpecificCharacterSet="ISO_IR 100", AccessionNumber="A7"),
    "half a specimen": slide(ContainerIdentifier="S-1", SpecimenDescriptionSequence=[SPECIMEN]),
    "bare": slide(
        mpp=None,
        **dict.fromkeys(["PatientID", "PatientName", "FrameOfReferenceUID", "Modality", "ImageOrientationSlide"]),
        TotalPixelMatrixOriginSequence=[dataset()],
    ),
    "no orientation at all": slide(ImageOrientationSlide=[0] * 6, TotalPixelMatrixOriginSequence=None),
    "a photograph": photograph(),
}


@pytest.mark.parametrize("name", SOURCES)
def test_it_is_valid_names_its_slide_and_is_marked_for_research(name):
    source = SOURCES[name]
    given = Instance(source), *scored(lattice(3, 2, 224), 224, mpp=0.5), CLASSIFIER
    result = segmentation_of(*given)
    assert dciodvfy_errors(report_of(result, *given), "ComprehensiveSR") == []
    assert dciodvfy_errors(result, "Segmentation") == []
    read = pydicom.dcmread(io.BytesIO(file_bytes(result)))
    for keyword in ("StudyInstanceUID", "PatientID", "PatientName", "AccessionNumber", "ContainerIdentifier"):
        assert read.get(keyword, "") == source.get(keyword, "")
    assert read.SourceImageSequence[0].ReferencedSOPInstanceUID == source.SOPInstanceUID
    assert (read.ContentQualification, read.ContentDescription) == ("RESEARCH", RESEARCH_ONLY)
    assert Instance(read).spacing == pytest.approx((0.112, 0.112))


def test_the_report_has_each_score_with_its_segment():
    source = SOURCES["half a specimen"]
    given = Instance(source), *scored([(0, 0), (224, 0)], 224, heat=[0.9, 0.6], mpp=0.5), CLASSIFIER
    report = report_of(segmentation := segmentation_of(*given), *given)
    assert scores_in(report) == {"stroma": 0.25, "tumour": 0.75}
    read = hd.sr.srread(io.BytesIO(file_bytes(report)))
    for group, segment in zip(
        read.content.get_volumetric_roi_measurement_groups(), segmentation.SegmentSequence, strict=True
    ):
        assert group.referenced_segment.referenced_sop_instance_uid == segmentation.SOPInstanceUID
        assert group.referenced_segment.referenced_segment_numbers == [segment.SegmentNumber]
        assert group.tracking_uid == segment.TrackingUID
    assert [each.TextValue for each in read.ContentSequence[-1].ContentSequence] == [RESEARCH_ONLY, "tumour"]
    assert {"S-1", "Ä-1"} <= {each.get("TextValue") for each in read.ContentSequence}
    assert (read.PatientID, read.StudyInstanceUID) == (source.PatientID, source.StudyInstanceUID)


def test_class_names_stay_text():
    classes = ("腫瘍" * 700 + "a", "腫瘍" * 700 + "b\\c\nd")
    named = replace(CLASSIFIER, classes=classes, name="мо\\дель" * 20)
    given = Instance(level()), *scored(lattice(2, 2, 448)), named
    report = report_of(result := segmentation_of(*given), *given)
    assert dciodvfy_errors(report, "ComprehensiveSR") == []
    assert tuple(scores_in(report)) == classes
    assert dciodvfy_errors(result, "Segmentation") == []
    segments = pydicom.dcmread(io.BytesIO(file_bytes(result))).SegmentSequence
    assert tuple(each.TrackingID for each in segments) == classes
    assert [each.SegmentLabel for each in segments] == [f"{'腫瘍' * 9}腫... ({number})" for number in (1, 2)]


def test_the_same_inputs_give_the_same_uids():
    def uids(source, file, classifier=CLASSIFIER, salt=""):
        result = segmentation_of(Instance(source), file, prediction, classifier, salt)
        return [
            each.value for each in result.iterall() if each.VR == "UI" and each.value.startswith(("2.25", "1.2.826"))
        ]

    source, (file, prediction) = level(), scored(lattice(2, 2, 448))
    first = uids(source, file)
    assert first == uids(source, file)
    others = [
        uids(level(), file),
        uids(source, replace(file, coords=file.coords + 448)),
        uids(source, file, replace(CLASSIFIER, sha256="d" * 64)),
        uids(source, file, salt="job"),
    ]
    assert len({each[0] for each in (first, *others)}) == 5


def test_features_that_cannot_be_placed_are_refused():
    file, prediction = scored([(0, 0), (9408, 0)])
    with pytest.raises(AnalysisError, match=r"patch at \(9408, 0\), outside the 9000 x 7000"):
        segmentation_of(Instance(level()), file, prediction, CLASSIFIER)
    with pytest.raises(AnalysisError, match="do not say where"):
        segmentation_of(Instance(level()), replace(file, coords=None), prediction, CLASSIFIER)
