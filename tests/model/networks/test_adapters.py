"""A LoRA adapter beside its base: what it does to each tensor, and what is refused."""

import json
import math

import numpy as np
import pytest
from safetensors.numpy import load_file

from pathembed.model.errors import ModelError
from pathembed.model.networks.weights import files_stamp, open_weights
from tests.support.checkpoints import (
    Tiny,
    editing,
    lora_layer,
    torch_save,
    write_adapter,
    write_timm,
    write_transformers,
)

BASE = Tiny().tensors()
QKV = "blocks.1.attn.qkv"
ADAPTER = lora_layer(QKV, 96, 32)


def opened(location):
    with open_weights(str(location)) as weights:
        return weights


def read(folder, name):
    return opened(folder).checkpoint.tensors.read(name)


def change_of(layer_tensors):
    down, up = layer_tensors.values()
    return up @ down


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "scale"),
    [
        ({}, 3),
        ({"use_rslora": True}, 6 / math.sqrt(2)),
        ({"r": 8, "rank_pattern": {"proj": 4, "qkv": 2}}, 3),
        ({"alpha_pattern": {"kv": 1, r"blocks\.0\..*": 2, r"^blocks\.1\..*": 10, "qkv": 4}}, 5),
        ({"fan_in_fan_out": True}, 3),
        ({"a_later_setting": None, "init_lora_weights": "gaussian"}, 3),
    ],
)
def test_a_layer_gains_its_scaled_update_and_no_other_changes(tmp_path, settings, scale):
    tensors = opened(write_adapter(write_timm(tmp_path), ADAPTER, **settings)).checkpoint.tensors
    expected = BASE | {f"{QKV}.weight": BASE[f"{QKV}.weight"] + scale * change_of(ADAPTER)}
    for name, values in expected.items():
        assert_close(tensors.read(name), values)


def test_dora_gives_each_row_its_stored_length(tmp_path):
    lengths = np.linspace(0.5, 2, 96, dtype=np.float32)
    write_adapter(write_timm(tmp_path), ADAPTER | {f"{QKV}.lora_magnitude_vector": lengths}, use_dora=True)
    direction = BASE[f"{QKV}.weight"] + 3 * change_of(ADAPTER)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    assert_close(read(tmp_path, f"{QKV}.weight"), direction * lengths[:, None])


def test_the_patch_layer_may_be_adapted(tmp_path):
    flat = lora_layer("patch_embed.proj", 32, 3 * 32 * 32)
    (down_name, down), (up_name, up) = flat.items()
    write_adapter(write_timm(tmp_path), {down_name: down.reshape(2, 3, 32, 32), up_name: up.reshape(32, 2, 1, 1)})
    base = BASE["patch_embed.proj.weight"]
    assert_close(read(tmp_path, "patch_embed.proj.weight"), base + 3 * change_of(flat).reshape(base.shape))


def test_saved_modules_and_biases_replace_the_bases(tmp_path):
    twos = np.full(32, 2, np.float32)
    saved = {
        "norm.bias": twos,
        "norm.modules_to_save.bias": twos,
        "norm.original_module.bias": BASE["norm.bias"],
        "head.weight": np.ones((5, 32), np.float32),
        f"{QKV}.base_layer.bias": np.full(96, 4, np.float32),
        f"{QKV}.lora_B.bias": np.ones(96, np.float32),
    }
    write_adapter(write_timm(tmp_path), ADAPTER | saved, modules_to_save=["norm", "head"], bias="all", lora_bias=True)
    assert_close(read(tmp_path, "norm.bias"), twos)
    assert_close(read(tmp_path, f"{QKV}.bias"), np.full(96, 4 + 3))


@pytest.mark.parametrize(
    "layer",
    ["encoder.layer.0.attention.attention.value", "layers.0.attention.v_proj", "net.vit.layers.0.attention.v_proj"],
)
def test_an_adapter_may_name_a_layer_otherwise_than_the_bases_file(tmp_path, layer):
    name = "encoder.layer.0.attention.attention.value.weight"
    base = load_file(write_transformers(tmp_path, "vit") / "model.safetensors")
    adapter = lora_layer(layer, 32, 32)
    write_adapter(tmp_path, adapter)
    assert_close(read(tmp_path, name), base[name] + 3 * change_of(adapter))


def test_one_half_of_a_packed_swiglu_may_be_adapted(tmp_path):
    base = load_file(write_transformers(tmp_path, "dinov2", swiglu=True) / "model.safetensors")
    gate, value = np.split(base["encoder.layer.0.mlp.weights_in.weight"], 2)
    adapter = lora_layer("encoder.layer.0.mlp.up_proj", 64, 32)
    tensors = opened(write_adapter(tmp_path, adapter)).checkpoint.tensors
    assert_close(tensors.read("encoder.layer.0.mlp.gate_proj.weight"), gate)
    assert_close(tensors.read("encoder.layer.0.mlp.up_proj.weight"), value + 3 * change_of(adapter))


def test_the_text_towers_update_does_not_reach_the_vision_tower(tmp_path):
    layer = "encoder.layers.0.self_attn.q_proj"
    write_transformers(tmp_path, "clip", prefix="vision_model.", first_norm=True)
    base = read(tmp_path, f"{layer}.weight")
    vision = lora_layer(f"vision_model.{layer}", 32, 32)
    write_adapter(tmp_path, vision | lora_layer(f"text_model.{layer}", 32, 32, seed=1))
    assert_close(read(tmp_path, f"{layer}.weight"), base + 3 * change_of(vision))


def test_an_adapter_may_be_a_torch_file(tmp_path):
    safetensors_file = write_adapter(write_timm(tmp_path), ADAPTER) / "adapter_model.safetensors"
    torch_save(load_file(safetensors_file), tmp_path / "adapter_model.bin")
    safetensors_file.unlink()
    assert_close(read(tmp_path, f"{QKV}.weight"), BASE[f"{QKV}.weight"] + 3 * change_of(ADAPTER))


def test_the_name_the_hash_and_the_stamp_cover_the_adapter(tmp_path):
    folder = write_timm(tmp_path / "vit")
    hashes, stamps = [opened(folder).sha256], [files_stamp(str(folder))]
    for tensors, alpha in ((ADAPTER, 6), (ADAPTER, 12), (lora_layer(QKV, 96, 32, seed=1), 6)):
        write_adapter(folder, tensors, lora_alpha=alpha)
        hashes.append(opened(folder).sha256)
        stamps.append(files_stamp(str(folder)))
        assert stamps[-1] != stamps[-2]
    assert len(set(hashes)) == 4
    config = folder / "adapter_config.json"
    config.write_text(json.dumps(json.loads(config.read_text()), indent=4, sort_keys=True))
    assert opened(folder).sha256 == hashes[-1], "the layout of the JSON counts"
    by_file = opened(folder / "adapter_model.safetensors")
    assert (by_file.name, by_file.sha256) == ("vit+lora", hashes[-1])


@pytest.mark.parametrize(
    ("tensors", "settings", "message"),
    [
        (ADAPTER, {"peft_type": "LOHA"}, "peft_type is LOHA"),
        (ADAPTER, {"init_lora_weights": "pissa_niter_4"}, "altered base weights"),
        (ADAPTER, {"layer_replication": [[0, 1]]}, "layer_replication"),
        (ADAPTER, {"lora_alpha": "six"}, "wrong kind"),
        (ADAPTER, {"rank_pattern": {"(": 2}}, "wrong kind"),
        (ADAPTER, {"r": 4}, "the rank 4"),
        (ADAPTER, {"use_dora": True}, "lacks the tensor .*lora_magnitude_vector"),
        (ADAPTER | {f"{QKV}.lora_E": np.ones(2, np.float32)}, {}, "lora_E, which pathembed does not understand"),
        (ADAPTER | lora_layer("blocks.2.attn.qkv", 96, 32), {}, "blocks.2.* the weights beside it do not have"),
        (ADAPTER | {"norm.weight": np.ones(48, np.float32)}, {}, r"has the shape \[48\]"),
        (lora_layer(QKV, 144, 48), {}, "the model that it was trained on"),
        (lora_layer("layers.0.attention.q_proj", 32, 32), {}, "no LoRA layer that fits"),
        (lora_layer(f"a.{QKV}", 96, 32) | lora_layer(f"b.{QKV}", 96, 32), {}, "several encoders"),
    ],
)
def test_an_adapter_that_cannot_be_applied_is_refused_with_the_cause(tmp_path, tensors, settings, message):
    with pytest.raises(ModelError, match=message):
        opened(write_adapter(write_timm(tmp_path), tensors, **settings))


@pytest.mark.parametrize(
    ("removed", "message"),
    [
        (["adapter_config.json"], "no adapter_config.json"),
        (["adapter_model.safetensors"], "no adapter_model.safetensors"),
        (["model.safetensors"], "adapter without its base"),
        (["model.safetensors", "config.json"], "adapter without its base"),
    ],
)
def test_a_missing_part_is_named(tmp_path, removed, message):
    folder = write_adapter(write_timm(tmp_path / "tuned"), ADAPTER)
    with editing(folder / "adapter_config.json") as config:
        config["base_model_name_or_path"] = str(write_timm(tmp_path / "base"))
    for name in removed:
        (folder / name).unlink()
    with pytest.raises(ModelError, match=message):
        opened(folder)


def test_weights_that_are_named_beside_an_adapter_are_refused(tmp_path):
    with pytest.raises(ModelError, match="Name the folder to apply the adapter"):
        opened(write_adapter(write_timm(tmp_path), ADAPTER) / "model.safetensors")
