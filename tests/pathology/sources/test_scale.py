"""The scale comes from wherever a file states it, and from nowhere else."""

import pytest
import tifffile
from PIL import Image

from tests.support.dicom import TISSUE, dataset, slide, write
from tests.support.slide_files import opened, write_czi, write_ome, write_pages, write_zarr

NO_SPACING = {"SharedFunctionalGroupsSequence": None}
NO_VOLUME = {"ImagedVolumeWidth": None, "ImagedVolumeHeight": None}


def ome(size, unit):
    return lambda path: write_ome(path, (TISSUE, {"PhysicalSizeX": size, "PhysicalSizeXUnit": unit}))


def tags(dots, unit, **options):
    return lambda path: write_pages(path, (TISSUE, {"resolution": (dots, dots), "resolutionunit": unit} | options))


def imagej(dots, unit):
    return lambda path: tifffile.imwrite(path, TISSUE, imagej=True, resolution=(dots, dots), metadata={"unit": unit})


def picture(dpi):
    return lambda path: Image.fromarray(TISSUE).save(path, "PNG", dpi=(dpi, dpi))


def per_frame(**changes):
    groups = [dataset(PixelMeasuresSequence=[dataset(PixelSpacing=[0.0005] * 2)]) for _ in range(16)]
    return slide(PerFrameFunctionalGroupsSequence=groups, **NO_SPACING | NO_VOLUME | changes)


STATED = {
    **{f"OME in {unit}": ome(size, unit) for size, unit in [(0.5, "µm"), (500, "nm"), (5e-7, "m"), (5000, "Å")]},
    "centimetres": tags(20_000, "CENTIMETER"),
    "inches": tags(50_800, "INCH", tile=None),
    "ImageJ in microns": imagej(2, "µm"),  # which tifffile escapes as ImageJ does
    "ImageJ in millimetres": imagej(2000, "mm"),
    "Aperio with a decimal comma": tags(96, "INCH", description="Aperio Image\n|MPP = 0,5000|Left = 2"),
    "PNG": picture(50_800),
    "Zarr": write_zarr,
    "CZI": write_czi,
    "DICOM per frame": lambda path: write(path, per_frame()),
    "DICOM by volume": lambda path: write(path, slide(**NO_SPACING)),
    "DICOM by volume, swapped": lambda path: write(
        path, slide(**NO_SPACING, ImagedVolumeWidth=0.26, ImagedVolumeHeight=0.35)
    ),
}
UNSTATED = {
    **{f"{dpi} dpi": tags(dpi, "INCH") for dpi in (72, 300, 1200)},
    "a pixel a millimetre": tags(10, "CENTIMETER"),
    "no unit": tags(20_000, "NONE"),
    "OME in pixels": ome(1, "pixel"),
    "OME from 72 dpi": ome(352.78, "µm"),
    "PNG": picture(96),
    "a magnification": tags(96, "INCH", description="Aperio Image\n|AppMag = 20"),
    "DICOM with the size of its glass": lambda path: write(
        path, slide(**NO_SPACING, ImagedVolumeWidth=25, ImagedVolumeHeight=75)
    ),
}


@pytest.mark.parametrize("name", STATED)
def test_a_stated_scale_is_used(tmp_path, name):
    STATED[name](tmp_path / "a")
    with opened(tmp_path / "a") as opening:
        assert opening.mpp == pytest.approx((0.5, 0.5), rel=1e-5)
        assert opening.mpp_source


@pytest.mark.parametrize("name", UNSTATED)
def test_what_is_no_scale_is_not_taken_for_one(tmp_path, name):
    UNSTATED[name](tmp_path / "a")
    with opened(tmp_path / "a") as opening:
        assert opening.mpp is None


def test_a_per_frame_scale_is_fetched_from_a_store(orthanc):
    with opened(orthanc.add(per_frame())) as opening:
        assert opening.mpp == (0.5, 0.5)


def test_two_statements_that_disagree_get_a_warning(tmp_path):
    with opened(write_pages(tmp_path / "a.tif", (TISSUE, {"metadata": {"PhysicalSizeX": 0.25}}), ome=True)) as opening:
        assert (opening.mpp[0], "but 0.5 in its resolution tags" in opening.warnings[0]) == (0.25, True)


def test_wsics_pixels_a_metre_are_corrected_with_a_warning_and_nobody_elses(tmp_path):
    with opened(tags(2e6, "CENTIMETER", metadata={})(tmp_path / "a.tif")) as opening:
        assert (opening.mpp[0], "wrong unit" in opening.warnings[0]) == (0.5, True)
    with opened(tags(2e6, "CENTIMETER", software="another")(tmp_path / "a.tif")) as opening:
        assert opening.mpp[0] == 0.005


def test_a_default_serves_only_a_slide_that_states_none(embed, tmp_path):
    stated, unstated = STATED["centimetres"](tmp_path / "a.tif"), UNSTATED["72 dpi"](tmp_path / "b.tif")
    assert [embed(each, default_mpp=0.25).patch_size_level0 for each in (stated, unstated)] == [224, 448]
    assert embed(unstated, default_mpp=0.25, slide_mpp=0.5).patch_size_level0 == 224
