"""Checkpoints from training: prefixes, files that are named directly, and revisions in a hub cache."""

import re
import shlex
import types

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file

from container.model_copies import model_copies
from container.shell import DeploymentError
from pathembed.model.errors import ModelError
from pathembed.model.networks.locations import remember_location, remembered_location
from pathembed.model.networks.weights import files_stamp, open_weights
from pathembed.model.options import ModelOptions
from tests.support.checkpoints import (
    PickledCall,
    Tiny,
    editing,
    lora_layer,
    torch_save,
    write_adapter,
    write_timm,
    write_transformers,
)
from tests.support.plain_vit import relative_error, vectors_of

TUNED = Tiny(seed=1).tensors()
HEAD = {"weight": np.ones((2, 32), np.float32)}


def opened(location):
    with open_weights(str(location)) as weights:
        return weights


def prefixed(prefix, tensors):
    return {prefix + name: values for name, values in tensors.items()}


def assert_holds(weights, expected):
    tensors = weights.checkpoint.tensors
    assert set(tensors.names) == set(expected)
    for name, values in expected.items():
        assert np.array_equal(tensors.read(name), values), name


@pytest.mark.parametrize("prefix", ["module.", "_orig_mod.", "module._orig_mod.image_encoder.trunk.", "blocks."])
def test_a_prefix_is_removed(tmp_path, prefix):
    save_file(prefixed(prefix, TUNED), write_timm(tmp_path) / "model.safetensors")
    assert_holds(opened(tmp_path), TUNED)


def test_blocks_may_have_been_compiled_one_by_one(tmp_path):
    compiled = {re.sub(r"^(blocks\.\d+)", r"\1._orig_mod", name): values for name, values in TUNED.items()}
    save_file(compiled, write_timm(tmp_path) / "model.safetensors")
    assert_holds(opened(tmp_path), TUNED)


def test_a_wrappers_head_is_left_out_but_an_unknown_tensor_of_the_encoder_is_not(tmp_path):
    save_file(prefixed("backbone.", TUNED) | prefixed("norm.", HEAD), write_timm(tmp_path) / "model.safetensors")
    assert_holds(opened(tmp_path), TUNED)
    with editing(tmp_path / "model.safetensors") as tensors:
        tensors["backbone.prompt_tokens"] = HEAD["weight"]
    with pytest.raises(ModelError, match="does not understand: prompt_tokens"):
        opened(tmp_path)


def test_a_head_of_several_layers_has_no_part_in_the_vector(tmp_path):
    save_file(TUNED | prefixed("head.0.", HEAD), write_timm(tmp_path) / "model.safetensors")
    assert len(opened(tmp_path).checkpoint.structure.blocks) == 2


def test_a_wrapped_clip_keeps_its_projection(tmp_path):
    file = write_transformers(tmp_path, "clip", prefix="vision_model.", first_norm=True, projection=8)
    file /= "model.safetensors"
    save_file(prefixed("model.clip.", load_file(file)), file)
    assert opened(tmp_path).checkpoint.structure.projection.weight == "visual_projection.weight"


def test_the_names_that_transformers_uses_in_memory_are_read(tmp_path):
    stored = load_file(write_transformers(tmp_path, "vit") / "model.safetensors")
    in_memory = {}
    for name, values in stored.items():
        name = name.replace("encoder.layer.", "layers.").replace("attention.output.dense", "attention.o_proj")
        name = name.replace("intermediate.dense", "mlp.fc1").replace("output.dense", "mlp.fc2")
        in_memory[re.sub(r"attention\.(q|k|v)(uery|ey|alue)", r"\1_proj", name)] = values
    assert "layers.0.attention.q_proj.weight" in in_memory
    assert_holds(opened(torch_save(in_memory, tmp_path / "last.pt")), stored)


def test_a_training_checkpoint_gives_its_own_vectors_and_runs_no_code(tmp_path):
    from pathembed.model.networks.network import Network  # which imports TensorFlow

    marker = tmp_path / "made-by-the-pickle"
    content = {
        "epoch": 10,
        "state_dict": prefixed("model.backbone.", TUNED) | prefixed("model.head.", HEAD),
        "optimizer_states": [{"state": {0: {"exp_avg": TUNED["cls_token"]}}}],
        "hyper_parameters": PickledCall("our_lab.training", "Settings", state={"rate": 0.1}),
        "callback": PickledCall("os", "mkdir", (str(marker),)),
    }
    weights = opened(torch_save(content, write_timm(tmp_path / "vit") / "last.ckpt"))
    patches = np.random.default_rng(0).integers(0, 256, (2, 224, 224, 3), np.uint8)
    expected = vectors_of(Tiny(seed=1), patches, "cls", np.float32)
    assert relative_error(Network(weights).in_float32(patches), expected) < 1e-5
    assert not marker.exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PickledCall("timm", "VisionTransformer"), r"whole timm\.VisionTransformer.*state_dict\(\)"),
        ({"model": PickledCall("timm", "VisionTransformer")}, r"model is a timm\.VisionTransformer.*state_dict\(\)"),
        (TUNED | {"norm.bias": PickledCall("quanto", "QTensor")}, r"norm\.bias is a quanto\.QTensor"),
        (TUNED | lora_layer("blocks.0.attn.qkv", 96, 32), "LoRA layers that are not merged"),
        ({"model": TUNED, "adapter": lora_layer("blocks.0.attn.qkv", 96, 32)}, "LoRA layers that are not merged"),
        (prefixed("conv1.", HEAD), r"with or without a prefix.*conv1\.weight"),
        ([1, 2], "not a dictionary"),
    ],
)
def test_a_file_without_a_readable_encoder_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(ModelError, match=message):
        opened(torch_save(content, write_timm(tmp_path) / "last.pth"))


@pytest.mark.parametrize("student", ["student.", ""])
def test_one_of_two_encoders_must_be_chosen_and_the_hash_covers_the_choice(tmp_path, student):
    encoders = {student: Tiny().tensors(), "teacher": TUNED}
    file = torch_save(prefixed(student, encoders[student]) | {"teacher": TUNED}, write_timm(tmp_path) / "last.pth")
    with pytest.raises(ModelError, match=f'2 encoders, under the prefixes "{student}" and "teacher."'):
        opened(file)
    hashes = set()
    for prefix, tensors in encoders.items():
        with editing(tmp_path / "config.json") as config:
            config["pathembed_prefix"] = prefix
        assert_holds(opened(file), tensors)
        hashes.add(opened(file).sha256)
    assert len(hashes) == 2
    with editing(tmp_path / "config.json") as config:
        config["pathembed_prefix"] = "tutor"
    with pytest.raises(ModelError, match=r"pathembed_prefix .* is 'tutor'"):
        opened(file)


def test_a_named_file_has_its_own_name_and_hash(tmp_path):
    folder = write_timm(tmp_path / "vit")
    save_file(TUNED, folder / "best.safetensors")
    tuned = opened(folder / "best.safetensors")
    assert_holds(tuned, TUNED)
    assert tuned.name == "vit/best.safetensors"
    assert tuned.sha256 != opened(folder).sha256
    assert tuned.sha256 == opened(write_timm(tmp_path / "alone", seed=1)).sha256


def test_wrapped_weights_do_not_pass_for_the_known_model_whose_folder_they_are_in(tmp_path):
    folder = write_timm(tmp_path / "lunit-s16", depth=12, width=384, patch=56)
    assert opened(folder).name == "lunit-s16"
    save_file(prefixed("module.", load_file(folder / "model.safetensors")), folder / "model.safetensors")
    assert opened(folder).name == "lunit-s16+fine-tuned"


def test_what_a_named_file_lacks_is_said(tmp_path):
    file = torch_save(TUNED, tmp_path / "last.pth")
    with pytest.raises(ModelError, match=r"no config\.json beside it"):
        opened(file)
    (write_timm(tmp_path) / "model.safetensors").unlink()
    with pytest.raises(ModelError, match=r"name a checkpoint file itself, such as .*last\.pth"):
        opened(tmp_path)
    with pytest.raises(ModelError, match=r"best\.pth does not exist"):
        opened(tmp_path / "best.pth")


def test_the_stamp_of_a_named_file_follows_that_file_alone(tmp_path):
    file = torch_save(TUNED, write_timm(tmp_path) / "last.pth")
    before = files_stamp(str(file))
    save_file(TUNED, tmp_path / "other.safetensors")
    assert files_stamp(str(file)) == before
    torch_save({"model": TUNED}, file)
    assert files_stamp(str(file)) != before


def test_a_named_file_is_found_again_by_its_hash(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(write_timm(tmp_path / "vit"))
    sha256 = opened(torch_save(TUNED, tmp_path / "vit/last.pth")).sha256
    remember_location(sha256, ModelOptions("last.pth"))
    monkeypatch.chdir(tmp_path)
    assert opened(remembered_location(sha256, ModelOptions()).model).sha256 == sha256


def test_a_cache_folder_stands_for_its_current_revision(tmp_path):
    cache = tmp_path / "models--lab--encoder"
    first = write_timm(cache / "snapshots/aaa")
    assert opened(cache).path == first
    second = write_timm(cache / "snapshots/bbb", seed=1)
    with pytest.raises(ModelError, match=r"no refs/main .* aaa, bbb"):
        opened(cache)
    (cache / "refs").mkdir()
    stamps = []
    for snapshot in (first, second):
        (cache / "refs/main").write_text(snapshot.name)
        weights = opened(cache)
        assert (weights.name, weights.sha256) == ("lab/encoder", opened(snapshot).sha256)
        stamps.append(files_stamp(str(cache)))
    assert stamps[0] != stamps[1]


@pytest.mark.parametrize("reference", ["ccc", "../../elsewhere", ""])
def test_a_reference_to_anything_but_a_snapshot_is_refused(tmp_path, reference):
    cache = tmp_path / "models--lab--encoder"
    write_timm(cache / "snapshots/aaa")
    write_timm(tmp_path / "elsewhere")
    (cache / "refs").mkdir()
    (cache / "refs/main").write_text(reference)
    with pytest.raises(ModelError, match="no refs/main"):
        opened(cache)


def test_of_several_models_below_a_folder_none_is_recommended(tmp_path):
    write_timm(tmp_path / "checkpoint-1000")
    write_timm(tmp_path / "checkpoint-500")
    with pytest.raises(ModelError, match="2 models below it, such as checkpoint-1000 or checkpoint-500"):
        opened(tmp_path)


def staged_copy(model, staging):
    """Carry out the copies that a deployment plans, with a local folder in place of the bucket."""
    uri, commands = model_copies(types.SimpleNamespace(model=str(model), env={}, staging="gs://b", project="p"))
    staging.mkdir()
    for command in commands:
        _, folder, *_, source, target, _ = shlex.split(command)
        (staging / target.removeprefix(f"{uri}/")).symlink_to(f"{folder}/{source}")
    return staging


def test_a_deployment_copies_the_named_file_and_not_the_base(tmp_path):
    file = torch_save({"state_dict": TUNED}, write_timm(tmp_path / "vit") / "epoch=3.ckpt")
    staged = staged_copy(file, tmp_path / "staged")
    assert {path.name for path in staged.iterdir()} == {"config.json", "pytorch_model.bin"}
    assert opened(staged).sha256 == opened(file).sha256
    with pytest.raises(DeploymentError, match="Rename the file"):
        staged_copy(file.rename(file.with_name("epoch[3].ckpt")), tmp_path / "again")


def test_a_deployment_copies_an_adapter_with_its_base(tmp_path):
    folder = write_adapter(write_timm(tmp_path / "vit"), lora_layer("blocks.0.attn.qkv", 96, 32))
    deployed = opened(staged_copy(folder, tmp_path / "staged"))
    assert (deployed.name, deployed.sha256) == ("staged+lora", opened(folder).sha256)
