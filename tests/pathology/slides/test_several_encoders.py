"""`embed` with several models."""

import shutil

import numpy as np
import pytest

from pathembed.model.encoder import Encoder
from pathembed.model.engines.agreement import EXACT, Checked
from pathembed.model.options import ModelOptions
from pathembed.pathology.slides.cohort import folders_for
from pathembed.pathology.slides.embed_slide import Target, embed_reference
from pathembed.pathology.slides.grid import Cut
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.options import SlideOptions, StoreAccess
from tests.support.processes import pathembed
from tests.support.slide_files import find
from tests.support.slides import SECTION, assert_cut_from, read_h5, write_tiff


class Diagonal:
    """An engine whose vector is some of its patch."""

    name, precision, dimensions, batch_size, lanes = "diagonal", "float32", 8, 4, 1

    def __init__(self, input_size):
        self.input_size, self.seen = input_size, 0

    def encode(self, patches, alone=False):
        assert {each.shape for each in patches} == {(self.input_size, self.input_size, 3)}
        self.seen += len(patches)
        return np.array([each[::13, ::13, 1].diagonal()[:8] for each in patches], np.float32)


@pytest.fixture
def engines():
    return {"a": Diagonal(224), "b": Diagonal(224), "wide": Diagonal(448)}


@pytest.fixture
def run(engines, tmp_path, monkeypatch):
    (reference,), patches = find(write_tiff(tmp_path / "slide.tif")), Cut.patches
    encoders = {name: Encoder(Checked(engine, EXACT), name, name) for name, engine in engines.items()}

    def embed(names, folder="out", progress=lambda done, total: None, **options):
        embed.read, targets = [], [Target(encoders[each], tmp_path / folder / each) for each in names]
        with Opener(StoreAccess()) as opener:
            return embed_reference(reference, opener, targets, SlideOptions(all_patches=True, **options), progress)

    monkeypatch.setattr(Cut, "patches", lambda *given: embed.read.append(len(given[2])) or patches(*given))
    yield embed
    for each in encoders.values():
        each.close()


def assert_same(results, others):
    for result, other in zip(results, others, strict=True):
        assert all(map(np.array_equal, read_h5(result.features), read_h5(other.features), strict=True))


@pytest.mark.parametrize(("options", "read"), [({}, [35, 6]), ({"patch_size": 256}, [24])])
def test_patches_are_read_once_for_all_that_cut_alike_and_each_gets_what_it_would_alone(run, engines, options, read):
    together = run(engines, **options)
    assert run.read == read
    assert_same(together, [run([each], "alone", **options)[0] for each in engines])


def test_an_encoder_that_is_done_or_half_done_repeats_nothing(run, engines):
    def interrupt(done, _total):
        assert done < 64

    with pytest.raises(AssertionError):
        run(["b"], progress=interrupt, overlap=150)
    run(["wide"], overlap=150)
    before = {name: each.seen for name, each in engines.items()}
    a, b, wide = run(engines, overlap=150)
    assert run.read == [64, a.patches - 64]
    assert [each.seen - before[name] for name, each in engines.items()] == [
        a.patches,
        pytest.approx(a.patches - 64, abs=8),
        0,
    ]
    assert (a.skipped, b.skipped, wide.skipped) == (False, False, True)
    assert_same([a, b], run(["a"], "alone", overlap=150) * 2)


def test_the_folders_are_named_for_the_models(tmp_path):
    def names(*models):
        return [str(each.relative_to(tmp_path)) for each in folders_for(list(map(ModelOptions, models)), tmp_path)]

    assert names("uni") == names("uni", "hf://MahmoodLab/UNI") == ["."]
    assert names("phikon-v2", "gs://b/own/", "efficientnet-lite0") == ["phikon-v2", "own", "efficientnet-lite0"]
    assert {each[:6] for each in names("/a/model", "/b/Model")} == {"model-", "Model-"}


def test_the_command_writes_a_whole_folder_for_each(sampler, tmp_path):
    write_tiff(tmp_path / "a.tif"), shutil.copytree(sampler, tmp_path / "my copy")
    flags = ["embed", "a.tif", "--precision", "float32", "--out"]
    assert pathembed(*flags, "both", "--model", sampler, "--model", "my copy", cwd=tmp_path).returncode == 0
    assert pathembed(*flags, "one", cwd=tmp_path, PATHEMBED_MODEL="my copy").returncode == 0
    for folder in ("both/sampler", "both/my copy", "one"):
        assert {each.name for each in (tmp_path / folder).iterdir()} == {".pathembed", "a.h5", "a.png", "summary.csv"}
        assert_cut_from(SECTION, *read_h5(tmp_path / folder / "a.h5"))
