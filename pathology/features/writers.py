"""The writer of each output format."""

import zlib
from collections.abc import Callable

from pathembed.pathology.features.clam import write_clam
from pathembed.pathology.features.dicom_annotations import write_annotations
from pathembed.pathology.features.hdf5 import write_hdf5
from pathembed.pathology.features.preview import draw_preview
from pathembed.pathology.features.slide_features import Features, Scratch, Written
from pathembed.pathology.features.stamp import write_stamp


def _write_preview(features: Features, scratch: Scratch) -> Written:
    preview = draw_preview(features.selection, features.grid, features.vectors)
    preview.save(scratch(0), "PNG", compress_type=zlib.Z_RLE)  # a third of the default's time, and under a tenth larger
    yield f"{features.name}.png", scratch(0)


WRITERS: dict[str, Callable[[Features, Scratch], Written]] = {
    "h5": write_hdf5,
    "stamp": write_stamp,
    "clam": write_clam,
    "dicom": write_annotations,
    "preview": _write_preview,
}
