import json
import os

import pytest

from pathembed.analysis.errors import AnalysisError, MismatchError, Warnings
from pathembed.analysis.provenance import Provenance
from pathembed.analysis.search.image_query import model_of, require_same_encoder
from pathembed.model.encoder import ModelInfo, load_encoder
from pathembed.model.errors import ModelError
from pathembed.model.networks.locations import remember_location
from pathembed.model.options import ModelOptions, VitChoices


@pytest.mark.parametrize(
    ("named", "location"),
    [
        ("efficientnet-lite0", "efficientnet-lite0"),
        ("path-foundation", "hf://google/path-foundation"),
        ("phikon_v2", "hf://owkin/phikon-v2"),
        ("uni_v1", "hf://MahmoodLab/UNI"),
        ("uni2", "hf://MahmoodLab/UNI2-h"),
        ("hoptimus1", "hf://bioptimus/H-optimus-1"),
        ("kaiko-vits16", "hf://1aurent/vit_small_patch16_224.kaiko_ai_towards_large_pathology_fms"),
    ],
)
def test_the_files_name_their_model(named, location):
    assert model_of(Provenance(8, named), ModelOptions()).model == location


@pytest.mark.parametrize(
    ("named", "dimensions", "pooling"),
    [("virchow2", 1280, "cls"), ("virchow2", 2560, None), ("midnight12k", 1536, "cls"), ("h0-mini", 1536, "cls+mean")],
)
def test_the_vectors_length_shows_another_tools_pooling(named, dimensions, pooling):
    assert model_of(Provenance(dimensions, named), ModelOptions()).vit.pooling == pooling


@pytest.mark.parametrize("named", ["openmidnight", "conch_v15", "virchow_2"])
def test_a_name_that_is_only_like_a_known_one_is_not_taken_for_it(named):
    with pytest.raises(AnalysisError, match="--like"):
        model_of(Provenance(1536, named), ModelOptions())


def test_a_folder_is_found_again_with_its_vit_choices(tmp_path):
    vit = VitChoices("mean", 4, (0.5, 0.5, 0.5), (0.2, 0.2, 0.2))
    remember_location("c" * 64, ModelOptions(str(tmp_path), cache_dir=tmp_path, vit=vit))
    found = model_of(Provenance(8, tmp_path.name, "c" * 64), ModelOptions(cache_dir=tmp_path, precision="int8"))
    assert (found.model, found.vit, found.precision) == (str(tmp_path), vit, "int8")


def test_another_tools_encoder_is_compared_by_name():
    info = ModelInfo("MahmoodLab/UNI", "a" * 64, 1024, "openvino", "float32")
    require_same_encoder(info, Provenance(1024, "uni_v1"), warnings := Warnings())
    assert len(warnings) == 1 and "only its name" in warnings[0]
    with pytest.raises(MismatchError, match=r"phikon_v2.*MahmoodLab/UNI"):
        require_same_encoder(info, Provenance(1024, "phikon_v2"), warnings)


@pytest.mark.parametrize("named", ["stranger/encoder", "hf://stranger/encoder", "gs://bucket/model", "/tmp", "."])
def test_a_file_cannot_choose_a_model_that_the_user_never_loaded(named, tmp_path):
    with pytest.raises(AnalysisError, match="If you trust it, give it as --model"):
        model_of(Provenance(8, named, "c" * 64), ModelOptions(cache_dir=tmp_path))


def test_a_repository_is_found_again_only_by_this_users_own_entry(tmp_path, monkeypatch):
    features, given = Provenance(8, "lab/tuned", "c" * 64), ModelOptions(cache_dir=tmp_path)
    remember_location("c" * 64, ModelOptions("hf://lab/tuned", cache_dir=tmp_path))
    assert model_of(features, given).model == "hf://lab/tuned"

    (entry,) = tmp_path.glob("locations/*.json")
    with monkeypatch.context() as patch, pytest.raises(AnalysisError, match="--model"):
        patch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
        model_of(features, given)

    entry.write_text(json.dumps(json.loads(entry.read_text()) | {"version": 1}))
    with pytest.raises(AnalysisError, match="--model"):
        model_of(features, given)


def test_a_remembered_folder_that_holds_another_model_now_is_not_run(tmp_path):
    (tmp_path / "saved_model.pb").write_text("Loading this would fail with another error.")
    remember_location("c" * 64, ModelOptions(str(tmp_path), cache_dir=tmp_path))
    options = model_of(Provenance(8, tmp_path.name, "c" * 64), ModelOptions(cache_dir=tmp_path))
    with pytest.raises(ModelError, match="has changed since it made these features"):
        load_encoder(options)
