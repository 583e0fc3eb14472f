"""Half precision on both engines: what runs in it, what is kept out of it, and overflow."""

import logging
import re

import numpy as np
import pytest

from pathembed.model.encoder import load_encoder
from pathembed.model.engines import cpu
from pathembed.model.engines.agreement import compare
from pathembed.model.errors import ModelError
from pathembed.model.networks.weights import open_weights
from pathembed.model.options import ModelOptions
from pathembed.model.synthetic_tissue import draw_patches
from tests.model.graph.test_translation import TOKENS, WIDTH, einsum_attention, moments_norm, tokens, weight
from tests.support import gpus, networks
from tests.support.on_first_use import tf

PATCHES = draw_patches(5, first_seed=800)
needs_bfloat16 = pytest.mark.skipif(not cpu.has_bfloat16(), reason="This CPU has no bfloat16.")


@pytest.fixture(autouse=True)
def few_sizes(monkeypatch, caplog):
    monkeypatch.setattr("pathembed.model.engines.tensorflow_engine._CPU_BATCH_SIZES", (5,))
    caplog.set_level(logging.INFO, "pathembed")


def small_vit(outlier=0):
    """The first block makes two channels of two tokens far larger than the rest, and the last takes that away."""

    def forward(images):
        x = tokens(images)
        x += 0.1 * einsum_attention(moments_norm(x), 10)
        for seed, sign in ((1, 1), (2, 0), (3, 0), (4, 0), (5, 0), (6, -1)):
            up, down = weight(WIDTH, 600, seed=seed), weight(600, WIDTH, seed=seed, scale=0.01)
            firing = np.zeros((TOKENS, 600), np.float32)
            if sign and outlier:
                firing[[0, 5], 0], down[0, [3, 17]] = outlier * (1.07 + 0.07 * sign), 1 / (sign * 1.07 + 0.07)
            x += (tf.nn.gelu(moments_norm(x) @ up) + firing) @ down
        return moments_norm(x)[:, 0]

    return forward


def network_of(folder):
    from pathembed.model.networks.network import Network

    with open_weights(str(folder)) as weights:
        return Network(weights)


def embed(folder, patches=PATCHES, **options):
    with load_encoder(ModelOptions(str(folder), cache_dir=folder / "cache", **options)) as encoder:
        return encoder, compare(next(encoder.stream([patches])), network_of(folder).reference(patches))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return networks.save(small_vit(), tmp_path_factory.mktemp("plain"))


@pytest.fixture(scope="module")
def outliers(tmp_path_factory):
    return networks.save(small_vit(500), tmp_path_factory.mktemp("outliers"))


def hlo(encoder, stage="hlo"):
    (replica,) = encoder.batcher._engine.replicas
    return replica._function.experimental_get_compiler_ir(tf.constant(PATCHES))(stage=stage)


def multiplies(encoder):
    """The operand types of each multiply in the HLO that XLA compiles, and the types of its other arithmetic."""
    text = hlo(encoder)
    found = re.findall(r" (?:dot|convolution)\((\w+)\[[^%]*%\S+, (\w+)\[", text)
    return found, set(re.findall(r"= (\w+)\[\S* (?:reduce|exponential|rsqrt|erf|tanh|add)\(", text))


@pytest.mark.parametrize(("precision", "hlo_type", "error"), [("float16", "f16", 0.002), ("bfloat16", "bf16", 0.02)])
def test_the_multiplies_alone_are_in_half_precision(plain, precision, hlo_type, error):
    encoder, agreement = embed(plain, engine="tensorflow", precision=precision)
    assert (encoder.info.engine, encoder.info.precision) == ("tensorflow", precision)
    assert error / 50 < agreement.relative_error < error
    products, others = multiplies(encoder)
    assert products == [(hlo_type, hlo_type)] * 19  # the patches, 4 projections and 2 products of attention, 6 x 2
    assert others <= {"f32", "s32"}
    if precision == "bfloat16" and cpu.has_bfloat16():  # on any other CPU, XLA's last steps emulate the type
        compiled = hlo(encoder, "optimized_hlo")
        types = dict(re.findall(r"(%\S+) = (\w+)\[", compiled))
        assert [types[each] for each in re.findall(r" dot\((%[^,]+),", compiled)].count("bf16") >= 10


def test_tensorflow_on_a_cpu_stays_float32_unless_told(plain):
    encoder, agreement = embed(plain, engine="tensorflow")
    assert (encoder.info.precision, agreement.relative_error < 1e-5) == ("float32", True)


def test_float32_on_a_gpu_is_not_tf32(plain, monkeypatch):
    gpus.install(monkeypatch, gpus.A100)
    monkeypatch.setattr("pathembed.model.engines.tensorflow_engine._GPU_BATCH_SIZES", (5,))
    assert hlo(embed(plain, precision="float32")[0]).count("operand_precision={highest,highest}") == 19


def test_blame_finds_the_layers_that_carry_outliers_and_predicts_the_error(outliers):
    from pathembed.model.graph.blame import blame, in_half_precision
    from pathembed.model.graph.multiplies import multiplies_of
    from pathembed.model.graph.to_tensorflow import to_tensorflow
    from pathembed.model.graph.translate import translate

    graph = translate(network := network_of(outliers))
    errors = blame(graph, frozenset(multiplies_of(graph)), in_half_precision("bfloat16"), PATCHES)
    worst = sorted(errors, key=lambda layer: errors[layer].mean())[-2:]
    assert [(each.op, np.abs(each.inputs[1].value[3, 0]) > 0.8) for each in worst] == [("linear", True)] * 2
    rest = frozenset(errors) - set(worst)
    vectors = to_tensorflow(graph, rest, "bfloat16")(PATCHES).numpy()
    predicted = np.sqrt(sum(errors[each] for each in rest).max())
    assert 0.3 < compare(vectors, network.reference(PATCHES)).relative_error / predicted < 2


def test_blame_takes_no_gradient_with_respect_to_the_image(plain, monkeypatch):
    from tensorflow.python.ops import gen_nn_ops

    from pathembed.model.graph.blame import blame, in_half_precision
    from pathembed.model.graph.multiplies import multiplies_of
    from pathembed.model.graph.translate import translate

    graph = translate(network_of(plain))
    layers = multiplies_of(graph)
    monkeypatch.setattr(gen_nn_ops, "conv2d_backprop_input", lambda *_, **__: pytest.fail("It takes minutes."))
    errors = blame(graph, frozenset(layers), in_half_precision("bfloat16"), PATCHES[:1])
    assert layers[0].op == "convolution" and errors[layers[0]] > 0


@pytest.mark.parametrize("engine", ["tensorflow", pytest.param("openvino", marks=needs_bfloat16)])
def test_only_the_layers_to_blame_stay_in_float32(outliers, engine, caplog):
    encoder, agreement = embed(outliers, engine=engine, precision="bfloat16")
    assert (encoder.info.precision, agreement.cosine > 0.999) == ("bfloat16", True)
    assert 1 <= int(re.findall(r"Keeping (\d+) of 18 layers", caplog.text)[-1]) <= 4


@needs_bfloat16
def test_auto_on_a_cpu_keeps_them_too_and_caches_the_choice(outliers, caplog):
    for _ in range(2):
        encoder, agreement = embed(outliers)
        assert (encoder.info.precision, agreement.cosine > 0.9995) == ("bfloat16", True)
    assert caplog.text.count("Finding the layers") == 1


def test_the_default_encoder_stays_in_float32_where_half_precision_is_offered(tmp_path, monkeypatch):
    monkeypatch.setattr(cpu, "has_bfloat16", lambda: True)
    monkeypatch.setattr("pathembed.model.engines.openvino_compiler.half_precision_layers", None)
    with load_encoder(ModelOptions(cache_dir=tmp_path)) as encoder:
        assert (encoder.info.engine, encoder.info.precision) == ("openvino", "float32")


def cancelling(offset):
    """Its one layer loses bits to an offset that it then takes away."""
    kernel = weight(432, 200)
    return lambda images: (networks.sampler(images) + offset) @ kernel - offset * kernel.sum(axis=0)


def test_a_precision_by_name_is_served_further_off_but_not_without_limit(tmp_path, monkeypatch, caplog):
    loose = networks.save(cancelling(60), tmp_path / "loose")
    encoder, _ = embed(loose, precision="float16")
    assert 0.999 < encoder.agreement.cosine < 0.9998
    assert f"cosine {encoder.agreement.cosine:.6f}" in caplog.text
    with pytest.raises(ModelError, match=r"cannot be served in float16: .*cosine.*--precision auto"):
        embed(networks.save(cancelling(1000), tmp_path / "far"), precision="float16")
    gpus.install(monkeypatch, gpus.T4)
    assert embed(loose)[0].info.precision == "float32"


def hiding_overflow(large):
    def forward(images):
        samples = networks.sampler(images)
        clamped = tf.nn.relu6(large(samples) @ np.abs(weight(432, 4, scale=1e-8)))  # infinity becomes 6
        return tf.concat([samples @ weight(432, 100), clamped], 1)

    return forward


def test_a_layer_that_overflows_at_start_is_kept_in_float32(tmp_path, caplog):
    encoder, agreement = embed(networks.save(hiding_overflow(lambda x: x * x * 1e6), tmp_path), precision="float16")
    assert "overflow" in caplog.text
    assert sorted(multiplies(encoder)[0]) == [("f16", "f16"), ("f32", "f32")]
    assert agreement.cosine > 0.99999


def test_a_patch_that_overflows_later_is_encoded_in_float32(tmp_path, caplog):
    def huge_if_green(samples):
        return samples + 1e6 * tf.nn.relu(samples[:, 1:2] - samples[:, :1] - 0.9)

    patches = PATCHES.copy()
    patches[2] = 0, 255, 0
    encoder, agreement = embed(networks.save(hiding_overflow(huge_if_green), tmp_path), patches, precision="float16")
    assert multiplies(encoder)[0] == [("f16", "f16")] * 2
    assert agreement.cosine > 0.99999
    assert "1 patches so far overflowed float16" in caplog.text
