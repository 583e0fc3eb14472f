"""A model whose input is not 224 pixels, through each way in."""

import cv2
import h5py
import pytest

from tests.support.checkpoints import Tiny, write_timm
from tests.support.client import Client, inlined, saved, vectors_in
from tests.support.dicom import TISSUE
from tests.support.plain_vit import relative_error, vectors_of
from tests.support.processes import pathembed, serve
from tests.support.slides import read_h5, write_tiff

SIZES = {"size": 96, "depth": 1}


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    return "--model", write_timm(tmp_path_factory.mktemp("vit"), **SIZES), "--precision", "float32"


def assert_cut_at(side, origins, vectors):
    cuts = [TISSUE[y : y + side, x : x + side] for x, y in origins]
    patches = [cv2.resize(each, (96, 96), interpolation=cv2.INTER_AREA) for each in cuts]
    assert relative_error(vectors, vectors_of(Tiny(**SIZES), patches)) < 1e-4


@pytest.mark.parametrize(("side", "more"), [(96, []), (256, ["--patch-size", 256])])
def test_embed_cuts_at_the_input_size_unless_told_otherwise(flags, tmp_path, side, more):
    result = pathembed("embed", write_tiff(tmp_path / "a.tiff", TISSUE), "--all", "--out", tmp_path, *flags, *more)
    assert result.returncode == 0, result.stderr
    vectors, origins = read_h5(tmp_path / "a.h5")
    rows, columns = (range(0, length - side + 1, side) for length in TISSUE.shape[:2])
    assert origins.tolist() == [[x, y] for y in rows for x in columns]
    assert_cut_at(side, origins, vectors)


def test_an_overlap_is_measured_against_the_models_input(tmp_path):
    model = write_timm(tmp_path / "vit", size=256, depth=1)
    slides = [write_tiff(tmp_path / name, TISSUE) for name in ("a.tiff", "b.tiff")]
    command = "embed", *slides, "--all", "--out", tmp_path, "--model", model, "--precision", "float32", "--overlap"
    refused = pathembed(*command, 256)
    assert refused.returncode == 1
    assert (refused.stdout + refused.stderr).count("--overlap is 256. Give whole pixels, from 0 to 255") == 1
    assert pathembed(*command, 224).returncode == 0
    assert read_h5(tmp_path / "a.h5")[1][:2].tolist() == [[0, 0], [32, 0]]


def test_check_has_no_model_and_measures_an_overlap_against_224():
    assert "from 0 to 223" in pathembed("check", "a.svs", "--overlap", 224).stderr


def test_patches_resizes_the_tiles_that_need_it(flags, tmp_path):
    (tiles := tmp_path / "tiles").mkdir()
    for name, side in (("a", 96), ("b", 224)):
        (tiles / f"{name}.png").write_bytes(saved(TISSUE[:side, :side]))
    result = pathembed("patches", tiles, "--out", tmp_path / "tiles.h5", *flags)
    assert result.returncode == 0, result.stderr
    with h5py.File(tmp_path / "tiles.h5") as file:
        assert_cut_at(96, [(0, 0)], file["features"][:1])
        assert_cut_at(224, [(0, 0)], file["features"][1:])


def test_predict_still_cuts_224_pixels(flags):
    origins = [(150, 99), (0, 0)]
    with serve(*flags) as server:
        assert_cut_at(224, origins, vectors_in(Client(server.url).predict(inlined(), origins)))
