"""Reading what a classifier's results say, with highdicom's geometry and not ours."""

import io
import shutil
import subprocess
import tempfile

import highdicom as hd
import numpy as np

from tests.support.dicom import file_bytes
from tests.support.processes import need


def heat_at(segmentation, level, points):
    """[N,K] at x and y in the level's pixels, found through slide coordinates."""
    read = hd.seg.segread(io.BytesIO(file_bytes(segmentation)))
    on_glass = hd.spatial.ImageToReferenceTransformer.for_image(level, for_total_pixel_matrix=True)
    from_glass = hd.spatial.ReferenceToImageTransformer.for_image(read, for_total_pixel_matrix=True)
    columns, rows, _ = np.floor(from_glass(on_glass(np.asarray(points, float)))).astype(int).T
    assert min(columns.min(), rows.min()) >= 0
    return read.get_total_pixel_matrix()[rows, columns]


def scores_in(report):
    groups = hd.sr.srread(io.BytesIO(file_bytes(report))).content.get_volumetric_roi_measurement_groups()
    return {each.tracking_identifier: each.get_measurements()[0].value for each in groups}


def dciodvfy_errors(instance, iod):
    with tempfile.NamedTemporaryFile() as file:
        file.write(file_bytes(instance))
        file.flush()
        command = [need(shutil.which("dciodvfy"), "dicom3tools"), file.name]
        lines = subprocess.run(command, capture_output=True, text=True, errors="replace").stderr.splitlines()
    assert iod in lines
    return [line for line in lines if line.startswith("Error")]
