"""The ViT's vectors, against an independent reading in NumPy."""

import json

import ml_dtypes
import numpy as np
import pytest

from pathembed.model.encoder import load_encoder
from pathembed.model.networks.weights import open_weights
from pathembed.model.options import ModelOptions, VitChoices
from pathembed.model.synthetic_tissue import draw_patches
from tests.support.checkpoints import Tiny, editing, shard, write_timm, write_torch_file, write_transformers
from tests.support.plain_vit import relative_error, vectors_of

TOLERANCE = 1e-5  # tanh GELU in place of the exact one is ten times further off
SMALL = {"size": 32, "patch": 8}
PATCHES = np.ascontiguousarray(draw_patches(3)[:, ::7, ::7])
SIGLIP = {"class_token": False, "prefix_positions": 0, "attention_pooling": True, "activation": "gelu_tanh"}
CLIP = {"first_norm": True, "activation": "quick_gelu", "epsilon": 1e-5}
DINOV2 = {"layer_scale": True, "antialiases": False}
UNPACKED = {"swiglu": True, "unpacked": True, "activation": "silu"}
REGISTERS = {"registers": 2, "prefix_positions": 3}


def assert_faithful(folder, sizes, pooling="cls", choices=None, stored_as=np.float32):
    from pathembed.model.networks.network import Network  # which imports TensorFlow

    with open_weights(str(folder), choices) as weights:
        vectors = Network(weights).in_float32(PATCHES)
    assert relative_error(vectors, vectors_of(Tiny(**SMALL | sizes), PATCHES, pooling, stored_as)) < TOLERANCE


@pytest.mark.parametrize(
    ("architecture", "arguments", "sizes", "pooling"),
    [
        ("vit_small_patch16_224", {"embed_dim": 48}, {"width": 48, "heads": 6}, "cls"),
        ("vit_large_patch16_224", None, {"layer_scale": True, "qkv_bias": False}, "cls"),
        ("vit_large_patch14_reg4_dinov2", None, {"registers": 4, "prefix_positions": 0, "grid": 9}, "cls"),
        ("vit_huge_patch14_224", None, {"swiglu": True, "registers": 4, "prefix_positions": 5, "grid": 3}, "cls"),
        ("vit_base_patch14_224", None, {"patch": 14}, "cls"),  # which leaves 4 pixels over
        ("vit_base_patch16_224", {"num_heads": 4, "act_layer": "relu"}, {"activation": "relu"}, "cls"),
        (  # whose 25 rows could also be a grid of 5 x 5
            "vit_base_patch16_224",
            {"num_heads": 4, "img_size": 24, "dynamic_img_size": True},
            {"patch": 6, "grid": 4, "registers": 8, "prefix_positions": 9},
            "cls",
        ),
        ("vit_base_patch16_clip_quickgelu_224", None, CLIP, "cls"),
        ("vit_medium_patch16_gap_256", None, {"class_token": False, "prefix_positions": 0}, "mean"),
        ("vit_base_patch16_224", {"num_heads": 4, "global_pool": "avg"}, REGISTERS | {"fc_norm": True}, "mean"),
        ("vit_base_patch16_224", {"num_heads": 4, "fc_norm": True}, {"fc_norm": True}, "cls"),
        ("vit_base_patch16_224", {}, {"qk_norm": True, "heads": 2}, "cls"),  # whose width shows the heads
        ("vit_base_patch16_224", {"num_heads": 4, "mlp_layer": "SwiGLU", "act_layer": "silu"}, UNPACKED, "cls"),
        ("vit_so400m_patch16_siglip_256", None, SIGLIP, "attention"),
        ("vit_so400m_patch14_siglip_224", None, SIGLIP | {"activation": "gelu"}, "attention"),
        (
            "vit_so150m_patch16_reg4_map_256",
            None,
            REGISTERS | {"attention_pooling": True, "fc_norm": True},
            "attention",
        ),
    ],
)
def test_timm(tmp_path, architecture, arguments, sizes, pooling):
    assert_faithful(write_timm(tmp_path, architecture, model_args=arguments, **SMALL | sizes), sizes, pooling)


@pytest.mark.parametrize(
    ("model_type", "prefix", "config", "sizes", "pooling"),
    [
        ("vit", "vit.", {}, {"epsilon": 1e-12}, "cls"),
        ("vit", "", {"hidden_act": "swish", "layer_norm_eps": 0.1}, {"activation": "silu", "epsilon": 0.1}, "cls"),
        ("dinov2", "", {}, DINOV2 | {"grid": 9, "swiglu": True}, "cls"),
        ("dinov2", "dinov2.", {}, DINOV2 | {"grid": 3}, "cls"),
        ("dinov2", "", {"num_register_tokens": 4}, {"layer_scale": True, "registers": 4, "grid": 9}, "cls"),  # Hibou
        ("dinov2_with_registers", "", {}, {"layer_scale": True, "registers": 2, "grid": 9}, "cls"),
        ("siglip", "vision_model.", {}, SIGLIP, "attention"),
        ("siglip_vision_model", "", {}, SIGLIP, "attention"),
        ("clip", "vision_model.", {}, CLIP | {"projection": 20}, "cls"),
        ("clip_vision_model", "vision_model.", {}, CLIP, "cls"),
    ],
)
def test_transformers(tmp_path, model_type, prefix, config, sizes, pooling):
    write_transformers(tmp_path, model_type, prefix=prefix, config=config, **SMALL | sizes)
    assert_faithful(tmp_path, sizes, pooling)


@pytest.mark.parametrize("pooling", ["mean", "cls+mean"])
def test_flags_come_before_the_folder_and_a_mean_leaves_the_registers_out(tmp_path, pooling):
    write_timm(tmp_path, registers=3, prefix_positions=0, **SMALL)
    flags = {"heads": 2, "mean": (0.7, 0.6, 0.5), "std": (0.2, 0.3, 0.4)}
    assert_faithful(tmp_path, flags | {"registers": 3, "prefix_positions": 0}, pooling, VitChoices(pooling, **flags))


@pytest.mark.parametrize(
    ("stored_as", "store"),
    [(np.float16, shard), (ml_dtypes.bfloat16, shard), (ml_dtypes.bfloat16, write_torch_file)],
)
def test_half_precision_in_shards_or_a_pytorch_file(tmp_path, stored_as, store):
    with editing(write_timm(tmp_path, **SMALL) / "model.safetensors") as tensors:
        tensors |= {name: each.astype(stored_as) for name, each in tensors.items()}
    store(tmp_path)
    assert_faithful(tmp_path, {}, stored_as=stored_as)


def test_a_processors_file_comes_before_an_older_one_and_may_count_in_levels(tmp_path):
    write_transformers(tmp_path, "vit", **SMALL)
    nested = {"size": 32, "do_rescale": False, "image_mean": [51, 102, 153], "image_std": 51}
    (tmp_path / "processor_config.json").write_text(json.dumps({"image_processor": nested}))
    assert_faithful(tmp_path, {"mean": (0.2, 0.4, 0.6), "std": (0.2, 0.2, 0.2), "epsilon": 1e-12})


@pytest.mark.parametrize(
    ("model_type", "sizes", "pooling"),
    [
        ("timm", UNPACKED | {"qk_norm": True, "fc_norm": True}, "cls+mean"),
        ("dinov2_with_registers", {"layer_scale": True, "registers": 2, "swiglu": True}, "cls+mean"),
        ("siglip_vision_model", SIGLIP, "attention"),
        ("clip_vision_model", CLIP | {"projection": 20}, "cls"),
    ],
)
def test_openvino_runs_each_part(tmp_path, model_type, sizes, pooling):
    sizes = SMALL | sizes | {"depth": 1}
    if model_type == "timm":
        write_timm(tmp_path, model_args={"act_layer": "silu"}, **sizes)
    else:
        write_transformers(tmp_path, model_type, **sizes)
    with load_encoder(ModelOptions(str(tmp_path), "openvino", "float32", vit=VitChoices(pooling))) as encoder:
        vectors = np.concatenate(list(encoder.stream([PATCHES])))
    assert relative_error(vectors, vectors_of(Tiny(**sizes), PATCHES, pooling)) < 1e-4
