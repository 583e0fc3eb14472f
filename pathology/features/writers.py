"""The writer of each output format."""

from collections.abc import Callable

from pathembed.pathology.features.dicom_annotations import write_annotations
from pathembed.pathology.features.hdf5 import write_hdf5
from pathembed.pathology.features.preview import draw_preview
from pathembed.pathology.features.slide_features import Features, Scratch, Written
from pathembed.pathology.features.stamp import write_stamp


def _write_preview(features: Features, scratch: Scratch) -> Written:
    draw_preview(features.selection, features.grid, features.vectors).save(scratch(0), "PNG")
    yield f"{features.name}.png", scratch(0)


WRITERS: dict[str, Callable[[Features, Scratch], Written]] = {
    "h5": write_hdf5,
    "stamp": write_stamp,
    "dicom": write_annotations,
    "preview": _write_preview,
}
