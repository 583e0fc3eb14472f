"""`pathembed search` and `pathembed.search`."""

import json
import shutil

import h5py
import numpy as np
import pytest
from PIL import Image

import pathembed
from pathembed.pathology.colour import _target_profile
from tests.support import processes
from tests.support.dicom import file_bytes, slide
from tests.support.slides import HALVED, SECTION, write_tiff
from tests.support.tiles import save, tile
from tests.support.vectors import slide_file

NAME = "case:1,2 é"
VECTORS = np.random.default_rng(0).normal(size=(12, 16))


def search(*words, **environment):
    done = processes.pathembed("search", *words, "--json", **environment)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


def first_hit_on(sheet):
    with Image.open(sheet) as picture:
        return np.asarray(picture)[16:240, 272:496].astype(int)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory, model_flags):
    """Patches of 448 level-0 pixels."""
    folder = tmp_path_factory.mktemp("cohort")
    write_tiff(folder / "slides/a.tif", SECTION, HALVED, mpp=0.25)
    write_tiff(folder / "slides/b.tif", SECTION[::-1], HALVED[::-1], mpp=0.25)
    done = processes.pathembed("embed", folder / "slides", "--out", folder / "out", "--all", *model_flags)
    assert done.returncode == 0, done.stderr
    save(folder / "query.png", HALVED[224:448, 448:672])
    return folder


def test_an_image_finds_its_place_by_the_model_that_the_files_name(cohort, tmp_path):
    flags = "--precision", "float32", "--top", 3, "--sheet", tmp_path / "sheet.png"
    hits, log = search(cohort / "out", "--image", cohort / "query.png", *flags)
    assert (len(hits), hits[0]) == (3, {"slide": "a", "x": 896, "y": 448, "similarity": 1})
    assert "scale is not known" in log
    assert np.array_equal(first_hit_on(tmp_path / "sheet.png"), HALVED[224:448, 448:672])
    for image in (cohort / "query.png", HALVED[224:448, 448:672]):
        assert pathembed.search(cohort / "out", image=image, top=3, precision="float32") == hits


def test_a_model_that_cannot_be_found_or_differs_is_refused(cohort, tmp_path, model_flags):
    shutil.copytree(cohort / "out", tmp_path / "out")
    for path in tmp_path.glob("out/*.h5"):
        with h5py.File(path, "r+") as file:
            file.attrs.update(model="tuned", model_sha256="b" * 64)
    words = "search", tmp_path / "out", "--image", cohort / "query.png"
    assert "give it as --model" in processes.pathembed(*words).stderr
    done = processes.pathembed(*words, *model_flags)
    assert done.returncode == 1 and "tuned (SHA-256 bbbb" in done.stderr and "sampler (SHA-256" in done.stderr


def test_an_image_is_converted_to_the_files_colour_target(tmp_path, sampler):
    profile, model = _target_profile("ADOBERGB"), {"model": sampler, "precision": "float32"}
    level = slide(SECTION[400:848, 400:848], mpp=0.5)
    level.OpticalPathSequence[0].ICCProfile = profile
    (tmp_path / "a.dcm").write_bytes(file_bytes(level))
    pathembed.embed_slide(tmp_path / "a.dcm", tmp_path / "out", icc="SRGB", all_patches=True, **model)
    save(tmp_path / "query.png", pixels := SECTION[624:848, 400:624], icc_profile=profile)
    hits = pathembed.search(tmp_path / "out", image=tmp_path / "query.png", top=1, **model)
    assert hits == [{"slide": "a", "x": 0, "y": 224, "similarity": 1}]
    with pytest.raises(pathembed.PathologyError, match=r"has SRGB, and the image has NONE"):
        pathembed.search(tmp_path / "out", image=pixels, **model)


def test_the_sheet_needs_to_be_told_where_slides_have_moved(cohort, tmp_path):
    words = cohort / "out", "--like", "a:900,500", "--sheet", tmp_path / "sheet.png"
    moved = (cohort / "slides").rename(tmp_path / "moved")
    try:
        assert "no pixels of a" in search(*words)[1]
        assert "no pixels" not in search(*words, "--slides", moved)[1]
    finally:
        moved.rename(cohort / "slides")
    assert np.array_equal(first_hit_on(tmp_path / "sheet.png"), HALVED[224:448, 448:672])
    assert "would overwrite" in processes.pathembed("search", *words[:-1], cohort / "out/a.png").stderr


def test_cut_tiles_are_found_by_name(tmp_path, model_flags):
    for seed in range(3):
        save(tmp_path / f"tiles/x:y/{seed}.png", tile(seed))
    processes.pathembed("patches", tmp_path / "tiles", "--out", tmp_path / "t.h5", *model_flags)
    flags = "--sheet", tmp_path / "sheet.png", "--slides", tmp_path / "tiles"
    hits, _ = search(tmp_path / "t.h5", "--like", "t:x:y/1.png", *flags)
    assert hits[0] == {"slide": "t", "x": None, "y": None, "name": "x:y/1.png", "similarity": 1}
    assert np.array_equal(first_hit_on(tmp_path / "sheet.png"), tile(1))


@pytest.fixture
def drawn(tmp_path):
    slide_file(tmp_path / f"{NAME}.h5", VECTORS)
    slide_file(tmp_path / "case.h5", VECTORS[::-1] + 0.01)
    return tmp_path


def test_the_table_names_patches_as_like_takes_them(drawn):
    done = processes.pathembed("search", drawn, "--like", f"{NAME}:500, 10", "--top", 2)
    assert [each.split(maxsplit=2) for each in done.stdout.splitlines()] == [
        ["rank", "similarity", "patch"],
        ["1", "1.0000", f"{NAME}:448,0"],
        ["2", "0.9999", "case:0,448"],
    ]
    hits, _ = search(drawn, "--like", f"{NAME}:448,0", "--other-slides", "--top", 99)
    assert [each["slide"] for each in hits] == ["case"] * 12
    assert pathembed.search([drawn], like=f"{NAME}:448,0", other_slides=True, top=99) == hits


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give one query"),
        ({"like": "case:0,0", "image": "a.png"}, "Give one query"),
        ({"image": "a.png", "other_slides": True}, "an image has none"),
        ({"image": "absent.png"}, r"absent.png cannot be a query. It does not exist"),
        ({"like": "case.svs:0,0"}, "Did you mean 'case'"),
        ({"like": "case"}, "as in case:0,0"),
        ({"like": "case:1,000,5"}, "not a point"),
        ({"like": "case:-1,0"}, "nearest patch is at 0,0"),
        ({"like": "case:#12"}, "rows are 0 to 11"),
        ({"like": "case:0,0", "top": 0}, "from 1"),
    ],
)
def test_a_bad_query_is_explained(drawn, arguments, message):
    with pytest.raises(pathembed.PathologyError, match=message):
        pathembed.search(drawn, **arguments)


def test_a_mistyped_or_empty_folder_is_an_error(drawn):
    with pytest.raises(pathembed.PathologyError, match="absent does not exist"):
        pathembed.search([drawn, drawn / "absent"], like="case:0,0")
    (drawn / "empty").mkdir()
    with pytest.raises(pathembed.PathologyError, match="no feature file in"):
        pathembed.search(drawn / "empty", like="case:0,0")


def test_files_of_clam_and_stamp_are_searched_by_what_they_state(tmp_path):
    corners = np.array([(x, y) for y in (0, 512) for x in range(0, 3072, 512)])
    with h5py.File(tmp_path / "clam.h5", "w") as file:
        file.update(features=VECTORS, coords=corners)
    with h5py.File(tmp_path / "stamp.h5", "w") as file:
        file.update(feats=VECTORS.astype("f2"), coords=corners / 2)
        file.attrs.update(unit="um", tile_size_um=256, tile_size_px=224)
    clam, stamp = pathembed.search(tmp_path, like="clam:1023,1023", top=2)
    assert (clam["x"], clam["y"], stamp["x"], stamp["x_um"], stamp["y_um"]) == (512, 512, None, 256, 256)
    assert pathembed.search(tmp_path, like="stamp:300,300um", other_slides=True)[0]["x"] == 512
    with pytest.raises(pathembed.PathologyError, match="as in stamp:0,0um"):
        pathembed.search(tmp_path, like="stamp:300,300")
