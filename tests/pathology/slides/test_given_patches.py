"""--coords."""

import csv

import h5py
import numpy as np
import pytest

from pathembed import PathologyError
from pathembed.pathology.slides.output_folder import VectorLog
from tests.support.client import expected
from tests.support.networks import as_levels
from tests.support.processes import pathembed
from tests.support.slides import HALVED, SECTION, assert_cut_from, read_h5, write_tiff

SCATTERED = [[1001, 517], [0, 0], [1500, 1100], [333, 71], [0, 0], [-20, 40]]  # twice the same, and across two edges
TRIDENT = {"patch_size": 224, "patch_size_level0": 224, "level0_width": 1600, "level0_height": 1200}


def write_coords(path, points=SCATTERED, root=(), **attributes):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file.create_dataset("coords", data=np.array(points)).attrs.update(attributes)
        file.attrs.update(root)
    return path


@pytest.fixture
def slide(tmp_path):
    return write_tiff(tmp_path / "in/a.tif", SECTION, 255 - HALVED)  # so that a vector shows its level


def test_the_rows_are_the_files_patches_in_its_order(embed, slide, tmp_path):
    result = embed(slide, tmp_path / "out", coords=write_coords(tmp_path / "c.h5", **TRIDENT), formats=["clam"])
    assert result.coords.tolist() == SCATTERED
    assert np.array_equal(as_levels(result.features), expected(SECTION, SCATTERED))
    assert np.array_equal(read_h5(tmp_path / "out/h5_files/a.h5")[0], result.features)


@pytest.mark.parametrize(
    ("points", "described"),
    [
        ([[400, 200], [0, 0]], {"patch_size": 224, "level0_magnification": 20, "target_magnification": 10}),
        ([[400, 200], [0, 0]], {"patch_size": 224, "patch_level": 1, "downsample": (2, 2), "level_dim": (800, 600)}),
        ([[400.0, 200.0], [0, 0]], {"patch_size": 224, "patch_level": 1}),
        ([[400, 200], [0, 0]], {"patch_size": 224, "patch_level": 0, "custom_downsample": 2}),
        ([[200.0, 100.0], [0, 0]], {"root": {"unit": "um", "tile_size_um": 224, "tile_size_px": 224}}),
    ],
)
def test_each_toolkits_way_to_state_a_coarser_patch(embed, slide, tmp_path, points, described):
    result = embed(slide, coords=write_coords(tmp_path / "a.h5", points, **described))
    assert (result.coords.tolist(), result.patch_size_level0, result.mpp) == ([[400, 200], [0, 0]], 448, 1)
    assert_cut_from(255 - HALVED, result.features, result.coords, 2)


@pytest.mark.parametrize("file", ["a.h5", "stamp/a.h5", "h5_files/a.h5"])
def test_our_own_files_give_their_vectors_again_and_their_scale(embed, tmp_path, file):
    slide = write_tiff(tmp_path / "a.tif", mpp=None)
    first = embed(slide, tmp_path / "out", default_mpp=0.25, overlap=50, formats=["stamp", "clam"])
    again = embed(slide, coords=tmp_path / "out" / file)
    assert np.array_equal(again.coords, first.coords)
    assert np.array_equal(again.features, first.features)


def test_a_file_that_states_no_size_takes_it_from_a_flag(embed, slide, tmp_path):
    coords = write_coords(tmp_path / "a.h5")
    with pytest.raises(PathologyError, match="does not say how large"):
        embed(slide, coords=coords)
    assert embed(slide, coords=coords, patch_size=256).patch_size_level0 == 256


def test_an_interrupted_run_resumes_and_other_coordinates_do_not(embed, slide, tmp_path, monkeypatch):
    points, append = np.random.default_rng(0).integers(0, 1000, (100, 2)), VectorLog.append
    coords, out = write_coords(tmp_path / "a.h5", points, **TRIDENT), tmp_path / "out"
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(VectorLog, "append", lambda log, block: append(log, block) or 1 / 0)
        embed(slide, out, coords=coords)
    for each in (points, points[::-1]):
        result = embed(slide, out, coords=write_coords(coords, each, **TRIDENT))
        assert np.array_equal(result.coords, each)
        assert_cut_from(SECTION, result.features, result.coords)


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"level0_width": 1601, "level0_height": 1300}, {}, "is for a slide of 1601 x 1300"),
        ({"points": [[0, 0], [1600, 0]]}, {}, r"1 of the 2 patches .* first at \(1600, 0\)"),
        ({"points": np.empty((0, 2))}, {}, "lists no patches"),
        ({"points": [[0.5, 1]]}, {}, "not whole pixels"),
        ({"points": [1, 2, 3]}, {}, "not finite pairs"),
        ({}, {"patch_size": 512}, "have 112 µm, and --patch-size asks for 256"),
        ({}, {"overlap": 10}, "--coords and --overlap contradict"),
    ],
)
def test_coordinates_that_cannot_be_this_slides(embed, slide, tmp_path, changes, options, cause):
    with pytest.raises(PathologyError, match=cause):
        embed(slide, coords=write_coords(tmp_path / "a.h5", **TRIDENT | changes), **options)


def test_a_lone_file_cut_under_another_name_is_used_with_a_warning(embed, slide, tmp_path):
    assert "called b" in embed(slide, coords=write_coords(tmp_path / "b.h5", name="b", **TRIDENT)).warnings[0]


@pytest.mark.parametrize("named", ["20x", "20x/patches/a_patches.h5"])
def test_in_a_cohort_they_are_matched_by_name_and_no_slide_gets_a_grid(model_flags, slide, tmp_path, named):
    write_tiff(tmp_path / "in/b.tif")
    write_coords(tmp_path / "20x/patches/a_patches.h5", name="a", **TRIDENT)
    result = pathembed("embed", "in", "--coords", named, "--out", "out", *model_flags, cwd=tmp_path)
    with (tmp_path / "out/summary.csv").open(encoding="utf-8-sig") as file:
        a, b = csv.DictReader(file)
    assert (result.returncode, a["patches"], b["status"]) == (1, "6", "failed")
    assert "no coordinates for it" in b["note"]
