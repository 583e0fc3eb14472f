"""Drawn whole slides, in the files that hold them."""

import cv2
import h5py
import numpy as np
import tifffile

from pathembed.model.synthetic_tissue import draw_slide
from tests.support.client import expected
from tests.support.dicom import slide
from tests.support.networks import as_levels

SECTION = draw_slide(1600, 1200)
HALVED = cv2.resize(SECTION, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


def pyramid(pixels=SECTION, mpp=0.5, **changes):
    """Two levels and a label."""
    base = slide(pixels, mpp=mpp, **changes)
    half = cv2.resize(pixels, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    label = slide(
        255 - np.tile(pixels[:300], (1, 2, 1)), beside=base, ImageType=["ORIGINAL", "PRIMARY", "LABEL"], **changes
    )
    return [base, slide(half, mpp=mpp and 2 * mpp, beside=base, **changes), label]


def write_tiff(path, *levels, mpp=0.5, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    scale = {"resolution": (1e4 / mpp, 1e4 / mpp), "resolutionunit": "CENTIMETER"} if mpp else {}
    codec = {} if "compression" in options else {"compression": "zlib", "compressionargs": {"level": 1}}
    with tifffile.TiffWriter(path) as file:
        for index, pixels in enumerate(levels or [SECTION]):
            file.write(pixels, tile=(256, 256), subfiletype=int(index > 0), maxworkers=1, **codec | scale | options)
    return path


def read_h5(path):
    with h5py.File(path) as file:
        return file["features"][:], file["coords"][:]


def assert_cut_from(pixels, features, coords, downsample=1):
    """For features of the sampler model."""
    assert len(coords)
    assert np.array_equal(as_levels(features), expected(pixels, (coords // downsample).tolist()))
