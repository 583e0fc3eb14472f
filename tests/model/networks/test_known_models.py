"""The table of known models, as the command, the manual and start-up show it."""

import logging
import subprocess
import sys
from pathlib import Path

import pytest

from pathembed.model.errors import ModelError
from pathembed.model.networks import announcement
from pathembed.model.networks.vit.known_models import KNOWN_MODELS
from pathembed.model.networks.weights import open_weights
from tests.support.checkpoints import editing, write_timm, write_transformers


@pytest.fixture
def said(caplog, monkeypatch):
    """What opening a model logs, by level, however an earlier test has set up logging."""
    monkeypatch.setattr(announcement.log, "handlers", [caplog.handler])
    monkeypatch.setattr(announcement.log, "propagate", False)
    caplog.set_level(logging.INFO, announcement.log.name)

    def opening(folder):
        with open_weights(str(folder)):
            return [f"{each.levelname} {each.getMessage()}" for each in caplog.records]

    return opening


def test_the_manual_has_the_same_table():
    page = (Path(__file__).parents[3] / "docs/models.md").read_text()
    section = page.partition("## Known models")[2].partition("\n#")[0]
    assert [line for line in section.splitlines() if line.startswith("| `")] == [
        f"| `{each.name}` | `{each.repository}` | {each.millions} | {each.dimensions} | `{each.pooling}` | "
        f"{each.usual_cut} | {'yes' if each.is_gated else 'no'} | "
        f"{each.licence.name}{' †' * bool(each.licence.forbids_commerce)} |"
        for each in KNOWN_MODELS
    ]


def test_the_list_fits_a_terminal_and_imports_no_engine(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path))
    command = [sys.executable, "-X", "importtime", "-m", "pathembed", "models"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert max(map(len, result.stdout.splitlines())) <= 120
    assert all(each.repository in result.stdout for each in KNOWN_MODELS)
    assert "uni2-h 681M 1536 256 yes no CC BY-NC-ND 4.0 * MahmoodLab/UNI2-h" in " ".join(result.stdout.split())
    assert not {"tensorflow", "openvino"} & set(result.stderr.split())


@pytest.mark.parametrize(
    ("typed", "meant"), [("phikon_v2", "phikon-v2"), ("HOptimus0", "h-optimus-0"), ("paige-ai/Virchow2", "virchow2")]
)
def test_a_mistyped_name_gets_the_nearest(said, typed, meant):
    with pytest.raises(ModelError, match=rf"Did you mean {meant}[ ?]"):
        said(typed)


def test_start_up_warns_of_a_licence_and_gives_the_usual_patch_size(said, tmp_path):
    used, licence, cut = said(write_timm(tmp_path, tag="uni"))
    assert "taken for uni: input 224 pixels, 4 heads, pooling cls, mean 0.485,0.456,0.406, std 0.229," in used
    assert licence.startswith("WARNING") and "CC BY-NC-ND 4.0, which forbids commercial use" in licence
    assert "--patch-size 256" in cut


def test_mstar_is_not_for_commercial_use(said, tmp_path):
    licence = said(write_timm(tmp_path, tag="mstar"))[1]
    assert licence.startswith("WARNING") and "CC BY-NC-ND 4.0, which forbids commercial use" in licence


def test_gigapath_is_not_for_deployment_and_its_patches_are_not_to_be_shrunk(said, tmp_path):
    lines = said(write_timm(tmp_path, tag="gigapath"))
    assert lines[1].startswith("WARNING") and "any deployed use" in lines[1]
    assert "--patch-size" not in " ".join(lines)


@pytest.mark.parametrize("size", [224, 448])
def test_dinov2_small_has_the_hash_that_it_would_have_as_an_unknown_model(tmp_path, size):
    known = write_transformers(tmp_path / "models--facebook--dinov2-small/snapshots/abc", "dinov2", size=size)
    unknown = write_transformers(tmp_path / "other", "dinov2", size=size)
    with open_weights(str(known)) as first, open_weights(str(unknown)) as second:
        assert (first.known.name, second.known) == ("dinov2-small", None)
        assert first.sha256 == second.sha256


def test_a_free_licence_is_no_warning(said, tmp_path):
    used, licence = said(write_timm(tmp_path, tag="virchow"))
    assert "pooling cls+mean" in used and licence.startswith("INFO") and "Apache-2.0" in licence


@pytest.mark.parametrize("location", ["link", "link/below/.."])
def test_a_folder_is_known_by_whatever_path_leads_to_it(said, tmp_path, location):
    (write_timm(folder := tmp_path / "models--paige-ai--Virchow2/snapshots/abc") / "below").mkdir()
    (tmp_path / "link").symlink_to(folder)
    assert "taken for virchow2: input 224 pixels, 4 heads, pooling cls+mean" in said(tmp_path / location)[0]


def test_a_config_may_declare_the_known_model_but_not_a_mistyped_one(said, tmp_path):
    with editing(write_timm(tmp_path) / "config.json") as config:
        config["pathembed_known_as"] = "Virchow2"
    assert "taken for virchow2" in said(tmp_path)[0]
    with editing(tmp_path / "config.json") as config:
        config["pathembed_known_as"] = "virchow-2"
    with pytest.raises(ModelError, match=r"pathembed_known_as .* is 'virchow-2'"):
        said(tmp_path)


def test_an_unknown_folder_gets_one_line(said, tmp_path):
    (used,) = said(write_timm(tmp_path, size=96))
    assert "not a known model: input 96 pixels" in used


def test_a_crop_that_timm_would_make_is_a_warning(said, tmp_path):
    with editing(write_timm(tmp_path) / "config.json") as config:
        config["pretrained_cfg"]["crop_pct"] = 0.9
    assert "embeds whole patches" in said(tmp_path)[-1]


@pytest.mark.parametrize(("resized", "is_cropped"), [(224, False), (256, True)])
def test_a_crop_that_transformers_would_make_is_a_warning(said, tmp_path, resized, is_cropped):
    with editing(write_transformers(tmp_path, "dinov2") / "preprocessor_config.json") as config:
        config |= {"size": {"shortest_edge": resized}, "crop_size": 224}
    used, *others = said(tmp_path)
    assert "input 224" in used and any("embeds whole patches" in each for each in others) == is_cropped


def test_path_foundation_gets_its_licence(said, tmp_path):
    (folder := tmp_path / "path-foundation").mkdir()
    (folder / "saved_model.pb").touch()
    (licence,) = said(folder)
    assert "Health AI Developer Foundations" in licence
