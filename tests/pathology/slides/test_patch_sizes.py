"""--patch-size and --patch-um."""

import cv2
import h5py
import numpy as np
import pytest

from pathembed import PathologyError
from pathembed.pathology.slides.grid import plan_grid
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.slides.tissue.patch_selection import select_patches
from tests.support import dicom
from tests.support.networks import as_levels, sampled
from tests.support.slide_files import opened
from tests.support.slides import HALVED, SECTION, write_tiff


def shrunk(pixels, x, y, side, *steps):
    patch = pixels[y : y + side, x : x + side]
    for step in steps:
        patch = cv2.resize(patch, (step, step), interpolation=cv2.INTER_AREA if step <= side else cv2.INTER_CUBIC)
    return sampled(patch)


@pytest.mark.parametrize(("mpp", "size", "side"), [(0.5, 256, 256), (0.25, 256, 512), (0.5, 96, 96), (0.25, 112, 224)])
def test_so_many_pixels_are_cut_at_the_scale_and_then_resized(embed, tmp_path, mpp, size, side):
    result = embed(write_tiff(tmp_path / "a.tif", mpp=mpp), patch_size=size, all_patches=True)
    assert result.coords.tolist() == [[x * side, y * side] for y in range(1200 // side) for x in range(1600 // side)]
    assert (result.patch_size_level0, result.mpp) == (side, 0.5)
    wanted = [
        cv2.resize(SECTION[y : y + side, x : x + side], (size, size), None, 0, 0, cv2.INTER_AREA)
        for x, y in result.coords
    ]
    assert np.array_equal(as_levels(result.features), [shrunk(each, 0, 0, size, 224) for each in wanted])


@pytest.mark.parametrize("mpp", [0.2527, 0.5, 1.12, 1.18])
def test_microns_are_exact_even_beside_a_level_that_is_nearly_right(embed, tmp_path, mpp):
    slide = write_tiff(tmp_path / "a.tif", np.tile(SECTION, (1, 2, 1)), mpp=mpp)
    result = embed(slide, tmp_path, patch_um=256, all_patches=True, formats=["stamp"])
    with h5py.File(tmp_path / f"stamp/{result.name}.h5") as file:
        assert (file.attrs["tile_size_um"], file.attrs["tile_size_px"]) == (256, 224)
        assert not (file["coords"][:] % 256).any()
        assert np.abs(result.coords * mpp - file["coords"][:]).max() <= mpp / 2 + 1e-3
    assert len(result.coords) == int(3200 * mpp / 256) * int(1200 * mpp / 256)
    assert result.warnings == ()


def test_microns_are_read_from_the_coarsest_level_that_has_the_pixels(embed, tmp_path):
    result = embed(write_tiff(tmp_path / "a.tif", SECTION, 255 - HALVED), patch_um=256, all_patches=True)
    wanted = [shrunk(255 - HALVED, x // 2, y // 2, 256, 224) for x, y in result.coords]
    assert np.array_equal(as_levels(result.features), wanted)


def test_microns_on_a_jobs_frames_lie_on_those_frames(tmp_path):
    level = dicom.slide(SECTION)
    uid, across = level.SOPInstanceUID, -(-1600 // level.Columns)
    options = SlideOptions(patch_um=256, level_uid=uid, frames=((uid, 4 * across + 3),))
    with opened(dicom.write(tmp_path / "a.dcm", level)) as slide:
        grid = plan_grid(slide, options)
        chosen = grid.at_level0(select_patches(slide, grid, options, lambda: None).origins)
    assert (level.Columns, level.Rows, chosen.tolist()) == (200, 160, [[512, 512]])


def test_too_few_pixels_and_tiles_that_stamp_cannot_draw_are_warned_of(embed, tmp_path):
    result = embed(write_tiff(tmp_path / "a.tif"), tmp_path / "out", patch_um=64, formats=["stamp"])
    assert "only 128 pixels" in result.warnings[0]
    assert "these have 64" in result.warnings[1]


def test_each_size_is_embedded_anew_and_the_default_by_name_is_not(embed, tmp_path):
    slide, out = write_tiff(tmp_path / "a.tif"), tmp_path / "out"
    sizes = [{"patch_size": 256.0}, {"patch_um": 256}, {"patch_um": 200}, {}]
    assert [embed(slide, out, **each).patch_size_level0 for each in sizes] == [256, 512, 400, 224]
    before = (out / "a.h5").stat().st_mtime_ns
    embed(slide, out, patch_size=224)
    assert (out / "a.h5").stat().st_mtime_ns == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"patch_size": 0}, "from 16 to 4096"),
        ({"patch_um": float("nan")}, "in microns"),
        ({"patch_um": 2}, "4 pixels wide"),
        ({"patch_um": 700}, "smaller than one patch"),
        ({"patch_size": 96, "overlap": 96}, "from 0 to 95"),
        ({"patch_um": 256, "patch_size": 256}, "--patch-um and --patch-size contradict"),
        ({"patch_um": 256, "mpp": 1}, "--patch-um and --mpp contradict"),
    ],
)
def test_a_size_that_cannot_be_cut(embed, tmp_path, options, cause):
    with pytest.raises(PathologyError, match=cause):
        embed(write_tiff(tmp_path / "a.tif"), **options)
