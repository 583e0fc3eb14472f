"""A heatmap as a fractional Segmentation (PS3.3 A.51), with a segment for each class."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydicom.dataset import Dataset
from pydicom.valuerep import format_number_as_ds

from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.instance import Instance, first_item, values_of
from pathembed.dicom_io.objects.classification import Classification
from pathembed.dicom_io.objects.raster import Raster
from pathembed.dicom_io.objects.source_header import as_source
from pathembed.dicom_io.objects.texts import distinct_long_strings, long_string, unlimited_text
from pathembed.dicom_io.uids import derived_uid

Colour = tuple[int, int, int]

_TILE = 256
_USUAL_ORIENTATION = [0.0, -1.0, 0.0, -1.0, 0.0, 0.0]
_OFFSETS = tuple(f"{axis}OffsetInSlideCoordinateSystem" for axis in "XYZ")


def matrix_size(source: Instance) -> tuple[int, int]:
    prefix = "TotalPixelMatrix" if source.is_whole_slide else ""
    return source.size(f"{prefix}Columns"), source.size(f"{prefix}Rows")


def segmentation_instance(
    source: Instance, spacing: tuple[float, float], raster: Raster, about: Classification, colours: Sequence[Colour]
) -> Dataset:
    """`spacing` is the source's, in millimetres across and down."""
    import highdicom as hd  # it takes a second to import

    header, (rows, columns, _) = _placed(source, spacing), raster.values.shape
    # An origin is the centre of the first pixel, and ours is larger than the slide's.
    across, down = np.reshape(header.ImageOrientationSlide, (2, 3)) * np.reshape(spacing, (2, 1))
    origin = np.add(_origin(source), (across + down) * (raster.cell - 1) / 2 * (1, 1, 0))
    instance = hd.seg.Segmentation(
        source_images=[header],
        pixel_array=raster.values[None],
        segmentation_type=hd.seg.SegmentationTypeValues.FRACTIONAL,
        segment_descriptions=_segments(about, colours),
        content_label="HEATMAP",
        content_description=long_string(about.notice),
        pixel_measures=_measures(source, (spacing[0] * raster.cell, spacing[1] * raster.cell)),
        plane_positions=[hd.PlanePositionSequence("SLIDE", origin.tolist(), pixel_matrix_position=(1, 1))],
        tile_pixel_array=True,
        tile_size=(min(_TILE, rows + rows % 2), min(_TILE, columns + columns % 2)),
        **about.series("heatmap", 9002),
    )
    instance.ContentQualification, instance.PatientOrientation = "RESEARCH", None
    for item in (*instance.DimensionOrganizationSequence, *instance.DimensionIndexSequence):
        item.DimensionOrganizationUID = derived_uid(about.key, "dimensions")
    return instance


def _segments(about: Classification, colours: Sequence[Colour]) -> list[Any]:
    import highdicom as hd
    from pydicom.sr.codedict import codes

    return [
        hd.seg.SegmentDescription(
            segment_number=index + 1,
            segment_label=label,
            segmented_property_category=codes.SCT.Tissue,
            segmented_property_type=codes.SCT.Tissue,
            algorithm_type=hd.seg.SegmentAlgorithmTypeValues.AUTOMATIC,
            algorithm_identification=hd.AlgorithmIdentificationSequence(
                about.algorithm_name, codes.cid7162.ArtificialIntelligence, about.algorithm_version
            ),
            tracking_id=unlimited_text(about.classes[index]),  # a label has 64 characters at most
            tracking_uid=about.tracking_uid(index),
            display_color=hd.color.CIELabColor.from_rgb(*colours[index]),
        )
        for index, label in enumerate(distinct_long_strings(about.classes))
    ]


def _placed(source: Instance, spacing: tuple[float, float]) -> Dataset:
    """The source as a tiled image with a place on the glass, which is all that highdicom can lay tiles over."""
    header, origin, shared = as_source(source), Dataset(), Dataset()
    if not (source.is_whole_slide and header.FrameOfReferenceUID):
        header.FrameOfReferenceUID = derived_uid(source.uid, "frame of reference")
    header.PositionReferenceIndicator = "SLIDE_CORNER"
    header.Columns, header.Rows = source.size("Columns"), source.size("Rows")
    header.TotalPixelMatrixColumns, header.TotalPixelMatrixRows = matrix_size(source)
    header.NumberOfFrames = 1
    header.ImageOrientationSlide = [format_number_as_ds(each) for each in _orientation(source)]
    for keyword, offset in zip(_OFFSETS, _origin(source), strict=True):
        setattr(origin, keyword, format_number_as_ds(offset))
    header.TotalPixelMatrixOriginSequence = [origin]
    shared.PixelMeasuresSequence = _measures(source, spacing)
    header.SharedFunctionalGroupsSequence = [shared]
    header.update(shared.PixelMeasuresSequence[0])  # where a photograph has them
    if source.text("LossyImageCompression") == "01":
        header.LossyImageCompression = "01"
    return header


def _measures(source: Instance, spacing: tuple[float, float]) -> Any:
    import highdicom as hd

    stated = first_item(source.dataset, "SharedFunctionalGroupsSequence", "PixelMeasuresSequence")
    thickness = next((each for each in _numbers(stated, "SliceThickness") if each > 0), 0.001)  # which is required
    return hd.PixelMeasuresSequence(pixel_spacing=spacing[::-1], slice_thickness=thickness)


def _origin(source: Instance) -> list[float]:
    stated = first_item(source.dataset, "TotalPixelMatrixOriginSequence")
    return [next(iter(_numbers(stated, keyword)), 0.0) for keyword in _OFFSETS]


def _orientation(source: Instance) -> list[float]:
    if len(cosines := _numbers(source.dataset, "ImageOrientationSlide")) != 6:
        return _USUAL_ORIENTATION
    axes = np.reshape(cosines, (2, 3))
    return cosines if np.allclose(axes @ axes.T, np.eye(2), atol=0.02) else _USUAL_ORIENTATION


def _numbers(dataset: Dataset, keyword: str) -> list[float]:
    """None, unless all are finite."""
    with contextlib.suppress(ValueError, TypeError, DicomError):
        if all(map(math.isfinite, numbers := [float(each) for each in values_of(dataset, keyword)])):
            return numbers
    return []
