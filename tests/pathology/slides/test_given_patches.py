"""--coords."""

import csv

import h5py
import numpy as np
import pytest

from pathembed import PathologyError
from pathembed.pathology.features.vector_log import VectorLog
from pathembed.pathology.slides.find_coords import find_given_patches
from pathembed.pathology.slides.options import SlideOptions
from tests.support.client import expected
from tests.support.networks import as_levels
from tests.support.processes import pathembed
from tests.support.slide_files import find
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


def test_a_size_from_the_flag_is_the_one_that_a_grid_would_have(embed, tmp_path):
    slide = write_tiff(tmp_path / "a.tif", mpp=0.485)
    grid = embed(slide, patch_size=256, all_patches=True)
    given = embed(slide, coords=write_coords(tmp_path / "a.h5", grid.coords), patch_size=256)
    assert np.array_equal(given.features, grid.features)
    assert given.warnings == ()


def test_a_flag_that_the_coordinates_belie_is_warned_of(embed, tmp_path):
    slide, row = write_tiff(tmp_path / "a.tif", mpp=0.25), [[0, 0], [256, 0], [512, 0]]
    (warning,) = embed(slide, coords=write_coords(tmp_path / "a.h5", row), patch_size=256).warnings
    assert "256 level-0 pixels apart, and were embedded 512 wide" in warning
    assert embed(slide, coords=tmp_path / "a.h5", patch_um=float(warning.split()[-1][:-1])).warnings == ()
    assert "--mpp is not used" in embed(slide, coords=write_coords(tmp_path / "a.h5", **TRIDENT), mpp=1).warnings[0]


def found_for(folder, *inputs):
    return [find_given_patches(each, SlideOptions(coords=folder, is_one_of_several=True)) for each in find(*inputs)]


@pytest.mark.parametrize(("root", "taken"), [({}, "2.h5"), ({"slide_mpp": 0.5}, "1.h5")])
def test_a_toolkits_file_goes_by_the_slides_file_and_ours_by_its_name(tmp_path, root, taken):
    write_tiff(tmp_path / "2.tif", SECTION[:16, :16])
    (tmp_path / "list.csv").write_text("slide,name\n2.tif,1")
    for name in "12":
        write_coords(tmp_path / f"cut/{name}.h5", root=root, name=name, **TRIDENT)
    (found,) = found_for(tmp_path / "cut", tmp_path / "list.csv")
    assert (found.path.name, found.doubts) == (taken, [])


def test_namesakes_are_told_apart_by_their_subfolders(tmp_path):
    for folder in "xy":
        write_tiff(tmp_path / f"in/{folder}/a.tif", SECTION[:16, :16])
    for file in ("a.h5", "y/a.h5"):
        write_coords(tmp_path / "cut" / file, **TRIDENT)
    x, y = found_for(tmp_path / "cut", tmp_path / "in")
    assert "only its size ties" in x.doubts[0]
    assert (y.path, y.doubts) == (tmp_path / "cut/y/a.h5", [])
