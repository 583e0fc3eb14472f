"""A slide's scores as a Measurement Report (PS3.16 TID 1500), with a group for each segment of its heatmap."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydicom.dataset import Dataset

from pathembed.dicom_io.objects.classification import Classification
from pathembed.dicom_io.objects.measurements import OWN_SCHEME
from pathembed.dicom_io.objects.texts import unlimited_text
from pathembed.dicom_io.uids import derived_uid


def report_instance(segmentation: Dataset, scores: Sequence[float], patches: int, about: Classification) -> Dataset:
    """Its patient, study and specimens are the segmentation's."""
    import highdicom as hd  # these take a second to import
    from pydicom.sr.codedict import codes

    source, image = Dataset(), segmentation.SourceImageSequence[0]
    source.SOPClassUID, source.SOPInstanceUID = image.ReferencedSOPClassUID, image.ReferencedSOPInstanceUID
    source.SeriesInstanceUID = segmentation.ReferencedSeriesSequence[0].SeriesInstanceUID
    source.StudyInstanceUID = segmentation.StudyInstanceUID
    groups = [_group(segmentation, source, index, score, patches, about) for index, score in enumerate(scores)]
    report = hd.sr.MeasurementReport(_context(segmentation), codes.DCM.WholeSlideImaging, groups)
    evaluations = hd.sr.ContainerContentItem(
        hd.sr.CodedConcept("C0034375", "UMLS", "Qualitative Evaluations"), relationship_type="CONTAINS"
    )
    evaluations.ContentSequence = hd.sr.ContentSequence(
        [
            hd.sr.TextContentItem(codes.DCM.Comment, about.notice, "CONTAINS"),
            hd.sr.TextContentItem(codes.DCM.Finding, unlimited_text(about.classes[np.argmax(scores)]), "CONTAINS"),
        ]
    )
    report[0].ContentSequence.append(evaluations)
    return hd.sr.ComprehensiveSR([segmentation, source], report, is_complete=True, **about.series("scores", 9003))


def _context(segmentation: Dataset) -> Any:
    import highdicom as hd
    from pydicom.sr.codedict import codes

    device = hd.sr.DeviceObserverIdentifyingAttributes(derived_uid("pathembed"), name="pathembed")
    specimens, subject = segmentation.get("SpecimenDescriptionSequence") or [], None
    if len(specimens) == 1 and specimens[0].get("SpecimenUID"):
        names = specimens[0].get("SpecimenIdentifier"), segmentation.get("ContainerIdentifier")
        specimen, container = (str(each) if each else None for each in names)
        subject = hd.sr.SubjectContext(
            codes.DCM.Specimen, hd.sr.SubjectContextSpecimen(specimens[0].SpecimenUID, specimen, container)
        )
    return hd.sr.ObservationContext(
        observer_device_context=hd.sr.ObserverContext(codes.DCM.Device, device), subject_context=subject
    )


def _group(
    segmentation: Dataset, source: Dataset, index: int, score: float, patches: int, about: Classification
) -> Any:
    import highdicom as hd
    from pydicom.sr.codedict import codes

    segment = segmentation.SegmentSequence[index]
    parameters = [f"encoder={unlimited_text(about.encoder)}", f"patches={patches}"]
    # A code's value has 16 characters, and must mean one thing in every report.
    code = hashlib.sha256(segment.TrackingID.encode()).hexdigest()[:16]
    return hd.sr.VolumetricROIMeasurementsAndQualitativeEvaluations(
        hd.sr.TrackingIdentifier(segment.TrackingUID, segment.TrackingID),
        referenced_segment=hd.sr.ReferencedSegment(
            segmentation.SOPClassUID,
            segmentation.SOPInstanceUID,
            segment.SegmentNumber,
            source_images=[hd.sr.SourceImageForSegmentation(source.SOPClassUID, source.SOPInstanceUID)],
        ),
        finding_type=hd.sr.CodedConcept(code, OWN_SCHEME, segment.SegmentLabel),
        algorithm_id=hd.sr.AlgorithmIdentification(about.algorithm_name, about.algorithm_version, parameters),
        measurements=[hd.sr.Measurement(codes.DCM.Probability, score, codes.UCUM.NoUnits)],
    )
