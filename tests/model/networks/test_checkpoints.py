"""What a timm or transformers folder is taken for, what is refused, and what its hash covers."""

import os
import shutil

import numpy as np
import pytest

from pathembed.model.errors import ModelError
from pathembed.model.networks.weights import open_weights
from pathembed.model.options import VitChoices
from tests.support.checkpoints import editing, shard, write_timm, write_torch_file, write_transformers

POINTER = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\nsize 1213527781\n"


def opened(folder, **choices):
    with open_weights(str(folder), VitChoices(**choices)) as weights:
        return weights


def refusal(folder, **choices):
    with pytest.raises(ModelError) as caught:
        opened(folder, **choices)
    assert f"The model {folder} cannot be used" in str(caught.value)
    return str(caught.value).replace(str(folder), "")


def as_it_is(folder):
    return folder / "model.safetensors"


@pytest.mark.parametrize("name", ["blocks.1.attn.norm.weight", "norm_pre.weight", "attn_pool.pos_embed", "dist_token"])
def test_an_unknown_tensor_is_named(tmp_path, name):
    with editing(write_timm(tmp_path) / "model.safetensors") as tensors:
        tensors[name] = np.ones(32, np.float32)
    assert f"does not understand: {name}." in refusal(tmp_path)


@pytest.mark.parametrize(
    ("old", "new"), [("norm.weight", "module.norm.weight"), ("mlp.fc1.weight", "mlp.fc1_x.weight")]
)
def test_a_tensor_in_place_of_a_known_one_is_named(tmp_path, old, new):
    with editing(write_timm(tmp_path, depth=1) / "model.safetensors") as tensors:
        (name,) = (each for each in tensors if each.endswith(old))
        tensors[name.replace(old, new)] = tensors.pop(name)
    assert new in refusal(tmp_path)


@pytest.mark.parametrize(
    "name", ["blocks.1.ls2.gamma", "blocks.0.attn.qkv.bias", "blocks.0.attn.k_norm.bias", "norm.bias", "pos_embed"]
)
def test_a_missing_tensor_is_named(tmp_path, name):
    with editing(write_timm(tmp_path, layer_scale=True, qk_norm=True) / "model.safetensors") as tensors:
        del tensors[name]
    assert f"lacks the tensor {name}" in refusal(tmp_path)


@pytest.mark.parametrize("store", [as_it_is, shard, write_torch_file])
def test_a_git_lfs_pointer_and_half_a_download_are_named(tmp_path, store):
    file = store(write_timm(tmp_path))
    os.truncate(file, file.stat().st_size // 2)
    assert file.name in (said := refusal(tmp_path)) and "cut short" in said
    file.write_text(POINTER)
    assert f"{file.name} is a Git LFS pointer" in refusal(tmp_path)


def test_a_missing_shard_is_named(tmp_path):
    (last := shard(write_timm(tmp_path))).unlink()
    assert f"{last.name} cannot be read" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("architecture", "arguments", "message"),
    [
        ("resnet50", None, "resnet50"),
        ("vit_base_patch16_rope_224", None, "vit_base_patch16_rope_224"),
        ("vit_base_patch16_224", {}, "Give --heads"),  # its 12 are for a width of 768
        ("vit_base_patch16_224", {"num_heads": 5}, "among 5 heads"),
        ("vit_base_patch16_224", {"num_heads": 4, "depth": 3}, "2 blocks"),
        ("vit_base_patch16_224", {"num_heads": 4, "global_pool": "max"}, "Give --pooling"),
        ("vit_base_patch16_224", {"block_fn": "ResPostBlock"}, "block_fn"),
        ("vit_base_patch16_224", {"mlp_layer": "GluMlp"}, "GluMlp"),
        ("vit_base_patch16_224", {"act_layer": "mish"}, "mish"),
        ("vit_base_patch16_224", {"img_size": [224, 448]}, "224 x 448"),
        ("vit_base_patch16_224", {"num_heads": "four"}, "wrong kind"),
    ],
)
def test_what_a_config_leaves_open_or_computes_otherwise_is_refused(tmp_path, architecture, arguments, message):
    assert message in refusal(write_timm(tmp_path, architecture, model_args=arguments))


@pytest.mark.parametrize(
    ("sizes", "arguments", "message"),
    [
        ({"fc_norm": True}, {}, "Give --pooling"),
        ({"attention_pooling": True}, {}, "Give --pooling"),
        ({"swiglu": True, "unpacked": True}, {}, "Add act_layer"),
        ({"swiglu": True, "attention_pooling": True}, {"global_pool": "map"}, "Add act_layer"),
        ({"qk_norm": True, "heads": 2}, {}, "made for 2 heads, and not for 4"),
    ],
)
def test_tensors_that_the_config_does_not_account_for_are_refused(tmp_path, sizes, arguments, message):
    """The tag is that of the model that it was trained from, which says nothing of these."""
    assert message in refusal(write_timm(tmp_path, model_args={"num_heads": 4} | arguments, tag="uni2-h", **sizes))


def test_colours_and_pooling_are_not_guessed(tmp_path):
    write_transformers(tmp_path, "vit")
    assert "cls or cls+mean or mean" in refusal(tmp_path, pooling="attention")
    (tmp_path / "preprocessor_config.json").unlink()
    assert "Give --mean and --std" in refusal(tmp_path)


def test_the_table_gives_what_a_known_folder_does_not_say(tmp_path):
    write_timm(tmp_path, "vit_giant_patch14_224", model_args={}, tag="uni2-h", width=48)
    assert opened(tmp_path).checkpoint.recipe.heads == 24


def test_a_folders_name_alone_does_not_make_it_a_known_model(tmp_path):
    assert opened(write_timm(tmp_path / "virchow")).known is None


def test_the_hash_covers_each_choice_and_not_the_folders_place(tmp_path):
    folder, colours = write_timm(tmp_path / "vit"), {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}
    flags = [{}, {"pooling": "mean"}, {"pooling": "cls+mean"}, {"heads": 2}]
    flags += [colours | {name: (0.5, 0.5, 0.5)} for name in colours]
    hashes = [opened(folder, **each).sha256 for each in flags]
    stated = [{"act_layer": "relu"}, {"norm_layer": "nn.LayerNorm"}, {"img_size": 256}]
    hashes += [opened(write_timm(tmp_path / "other", model_args={"num_heads": 4} | each)).sha256 for each in stated]
    hashes += [opened(write_timm(tmp_path / "other", seed=1)).sha256]
    assert len(set(hashes)) == len(hashes)
    assert opened(shutil.copytree(folder, tmp_path / "copy"), pooling="cls", heads=4, **colours).sha256 == hashes[0]
