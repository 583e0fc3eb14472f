import logging

import numpy as np
import pytest

from pathembed.model.encoder import load_encoder
from pathembed.model.engines import cpu
from pathembed.model.engines.agreement import compare
from pathembed.model.engines.trial_patches import calibration_patches, check_patches
from pathembed.model.errors import ModelError
from pathembed.model.options import ModelOptions
from pathembed.model.synthetic_tissue import draw_patches
from pathembed.pathology.errors import ImageError
from pathembed.pathology.int8_calibration import read_calibration
from pathembed.serving.settings import ModelSettings, SettingsError
from tests.model.engines.test_large_models import graph_of
from tests.model.graph.test_translation import WIDTH, einsum_attention, tokens, transformer, weight
from tests.support import networks
from tests.support.checkpoints import write_timm
from tests.support.client import saved
from tests.support.dicom import TISSUE
from tests.support.on_first_use import tf

PATCHES = draw_patches(6, first_seed=700)


@pytest.fixture(scope="module")
def small_vit(tmp_path_factory):
    return networks.save(transformer(einsum_attention, lambda x: x[:, 0]), tmp_path_factory.mktemp("vit"))


def embed(options):
    with load_encoder(options) as encoder:
        together = next(encoder.stream([PATCHES]))
        alone = [next(encoder.stream([patch[None]]))[0] for patch in PATCHES]
        assert np.allclose(together, alone, atol=1e-5), "a vector depends on its batch-mates"
        return encoder.info, together


def test_int8_reports_its_agreement_and_is_cached(small_vit, tmp_path, caplog):
    caplog.set_level(logging.INFO, "pathembed")
    options = ModelOptions(str(small_vit), precision="int8", cache_dir=tmp_path)
    info, vectors = embed(options)
    assert info.precision == "int8"
    assert "OpenVINO in int8 against TensorFlow in float32: cosine 0.99" in caplog.text
    agreement = compare(vectors, embed(ModelOptions(str(small_vit), precision="float32"))[1])
    assert agreement.cosine > 0.99
    assert agreement.relative_error > 1e-4, "float32 would be this near"
    assert np.array_equal(embed(options)[1], vectors)
    assert "int8, from the cache" in caplog.text


@pytest.mark.parametrize(("has_vnni", "has_avx512"), [(False, False), (False, True), (True, True)])
def test_the_graph_for_each_kind_of_cpu_quantizes(small_vit, tmp_path, monkeypatch, has_vnni, has_avx512):
    monkeypatch.setattr(cpu, "is_x86_without_vnni", lambda: not has_vnni)
    monkeypatch.setattr(cpu, "has_avx512", lambda: has_avx512)
    assert embed(ModelOptions(str(small_vit), precision="int8", cache_dir=tmp_path))[0].precision == "int8"


def test_a_layer_that_int8_harms_stays_in_floats(tmp_path, caplog):
    def one_touchy_layer(images):
        x = tokens(images)
        touchy = tf.sin(12 * (x @ weight(WIDTH, WIDTH)))
        return tf.reduce_mean(tf.nn.relu(x @ weight(WIDTH, 200)) @ weight(200, WIDTH, scale=0.01) + touchy, 1)

    caplog.set_level(logging.INFO, "pathembed")
    folder = str(networks.save(one_touchy_layer, tmp_path))
    vectors = embed(ModelOptions(folder, precision="int8", cache_dir=tmp_path))[1]
    assert "Keeping 1 of 3 layers wider" in caplog.text
    assert compare(vectors, embed(ModelOptions(folder, precision="float32", cache_dir=tmp_path))[1]).cosine > 0.9999


def test_int8_is_refused_when_it_is_too_far(tmp_path):
    def touchy(images):
        return tf.reduce_mean(tf.sin(300 * (tokens(images) @ weight(WIDTH, WIDTH))), 1)

    with pytest.raises(ModelError, match=r"in int8 its vectors are too far .*--calibration"):
        embed(ModelOptions(str(networks.save(touchy, tmp_path)), precision="int8", cache_dir=tmp_path / "cache"))
    assert not list((tmp_path / "cache").iterdir())


def test_the_users_images_calibrate_and_others_of_them_check(small_vit, tmp_path):
    (tmp_path / "one.PNG").write_bytes(saved(TISSUE))
    (tmp_path / "notes.txt").write_text("not an image")
    options = ModelSettings(model=str(small_vit), precision="int8", calibration=[tmp_path]).model_options()
    assert len(options.calibration) == 40
    checked = {patch.tobytes() for patch in check_patches(224, options.calibration).patches}
    used = {patch.tobytes() for patch in calibration_patches(224, options.calibration)}
    assert not checked & used
    assert not np.array_equal(embed(options)[1], embed(ModelOptions(str(small_vit), precision="int8"))[1])


def test_calibration_that_cannot_be_used(tmp_path):
    with pytest.raises(ImageError, match="has no images"):
        read_calibration([tmp_path])
    (tmp_path / "small.png").write_bytes(saved(TISSUE[:100]))
    with pytest.raises(ImageError, match=r"small\.png is smaller than a patch"):
        read_calibration([tmp_path])
    with pytest.raises(SettingsError, match="--precision int8"):
        ModelSettings(calibration=[tmp_path]).model_options()


def test_the_start_of_a_deep_transformer_stays_in_floats(tmp_path):
    from pathembed.model.engines.mixed_precision import layers_to_quantize
    from pathembed.model.graph.multiplies import multiplies_of

    graph = graph_of(write_timm(tmp_path, size=96, depth=12))
    first_two_blocks, chosen = multiplies_of(graph)[:15], layers_to_quantize(graph)
    in_int8 = "".join("8" if layer in chosen else "-" for layer in first_two_blocks)
    # The patches; then twice query, key and value, attention, its output, and the MLP's two layers.
    assert in_int8 == "-" + "888----" + "888-888"
