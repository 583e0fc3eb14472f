"""Under `--precision auto`, an output continues in the precision that it was begun in."""

import collections
import csv
import logging

import numpy as np
import pytest

from pathembed import embed_slide, read_features
from pathembed.model.encoder import Encoder
from pathembed.model.engines import cpu
from tests.support import networks
from tests.support.client import saved
from tests.support.dicom import TISSUE
from tests.support.on_first_use import tf
from tests.support.processes import pathembed
from tests.support.slides import write_tiff


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """It has a dense layer for int8 to quantize."""
    kernel = np.random.default_rng(0).uniform(0, 1, (36, 64)).astype(np.float32)

    def forward(images):
        hidden = tf.nn.relu(tf.reshape(networks.sampler(images), [-1, 12, 36]) @ kernel)
        return tf.reduce_mean(tf.nn.relu(hidden @ kernel.T), 1)

    return networks.save(forward, tmp_path_factory.mktemp("dense"))


@pytest.fixture
def slides(tmp_path):
    return write_tiff(tmp_path / "a.tif", TISSUE[:224, :448]), write_tiff(tmp_path / "b.tif", TISSUE[224:448, :448])


def statuses(out):
    with (out / "summary.csv").open(encoding="utf-8-sig") as file:
        return [row["status"] for row in csv.DictReader(file)]


def test_the_command_skips_finished_slides_and_embeds_new_ones_alike(model, slides, tmp_path):
    out = tmp_path / "out"
    flags = "--out", out, "--all", "--model", model
    assert pathembed("embed", slides[0], *flags, "--precision", "int8").returncode == 0
    assert "Continuing in int8" in pathembed("embed", *slides, *flags).stderr
    assert statuses(out) == ["skipped", "done"]
    assert read_features(out / "b.h5").precision == "int8"

    pathembed("embed", *slides, *flags, "--precision", "float32")
    assert statuses(out) == ["done", "done"]


def test_each_folder_of_a_program_keeps_its_own_precision(model, slides, tmp_path):
    for precision in ("int8", "float32"):
        embed_slide(slides[0], tmp_path / precision, model=model, precision=precision, all_patches=True)
    for precision in ("int8", "float32"):
        assert embed_slide(slides[1], tmp_path / precision, model=model, all_patches=True).precision == precision
    assert embed_slide(slides[1], tmp_path / "new", model=model, all_patches=True).precision != "int8"


@pytest.mark.skipif(cpu.may_have_gpu(), reason="A GPU can continue in float16.")
@pytest.mark.parametrize("label", ["float16", "float16 loosely"])
def test_finished_slides_are_kept_where_their_precision_cannot_run(model, slides, tmp_path, monkeypatch, caplog, label):
    """Earlier releases wrote the second label into the keys of a precision that was named and inexact."""
    caplog.set_level(logging.WARNING, "pathembed")
    monkeypatch.setattr("pathembed.model.encoder._shared", collections.defaultdict(list))
    options = {"out": tmp_path / "out", "model": model, "all_patches": True}
    with monkeypatch.context() as patch:
        patch.setattr(Encoder, "fingerprints", lambda self, *_: [(self.info.model_sha256, label, "")])
        first_file = embed_slide(slides[0], precision="float16", **options).files[0]
    written = first_file.stat().st_mtime_ns

    assert embed_slide(slides[0], precision="float16", **options).precision == "float16"
    assert embed_slide(slides[0], **options).precision == "float16"
    assert first_file.stat().st_mtime_ns == written
    assert embed_slide(slides[1], **options).precision != "float16"
    assert "begun in float16, which cannot be used here" in caplog.text


def test_a_file_of_cut_tiles_continues_too(model, tmp_path):
    (tmp_path / "tiles").mkdir()
    command = "patches", tmp_path / "tiles", "--out", tmp_path / "tiles.h5", "--model", model
    (tmp_path / "tiles/a.png").write_bytes(saved(TISSUE[:224, :224]))
    pathembed(*command, "--precision", "int8")
    (tmp_path / "tiles/b.png").write_bytes(saved(TISSUE[:224, 224:448]))
    assert "1 done, 1 skipped" in pathembed(*command).stdout
    assert read_features(tmp_path / "tiles.h5").precision == "int8"
