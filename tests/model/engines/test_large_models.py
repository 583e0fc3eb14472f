"""Tiny checkpoint folders, taken the way that large ones go: weights in files, compiled once, and a patch at a time."""

import gc
import os

import numpy as np
import pytest

from pathembed.model.arrays import at_size
from pathembed.model.encoder import load_encoder
from pathembed.model.networks.weights import open_weights
from pathembed.model.options import ModelOptions
from pathembed.model.synthetic_tissue import draw_patches
from tests.support.checkpoints import Tiny, write_timm
from tests.support.on_first_use import tf
from tests.support.plain_vit import relative_error, vectors_of

SIZES = {"size": 96, "registers": 2, "prefix_positions": 0, "swiglu": True, "layer_scale": True}
PATCHES = at_size(draw_patches(3, first_seed=600), SIZES["size"])
EXPECTED = vectors_of(Tiny(**SIZES), PATCHES)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("pathembed.model.scratch_arrays.LARGE_BYTES", 1024)
    monkeypatch.setattr("pathembed.model.graph.openvino_model.LARGE_BYTES", 1024)
    monkeypatch.setattr("pathembed.model.networks.network._MULTIPLY_ADDS_AT_ONCE", 1)
    monkeypatch.setattr("pathembed.model.engines.openvino_engine._MOST_BYTES_PACKED_TWICE", 1024)
    return write_timm(tmp_path / "model", **SIZES)


def graph_of(folder):
    from pathembed.model.graph.translate import translate
    from pathembed.model.networks.network import Network

    with open_weights(str(folder)) as weights:
        return translate(Network(weights))


@pytest.mark.parametrize(
    ("engine", "precision", "least", "most"),
    [
        ("openvino", "float32", 0, 1e-4),
        ("openvino", "int8", 1e-4, 0.14),
        ("tensorflow", "float32", 0, 1e-4),
        ("tensorflow", "float16", 1e-5, 0.01),
        ("tensorflow", "bfloat16", 1e-4, 0.06),
    ],
)
def test_a_folder_runs_in_each_precision(folder, tmp_path, engine, precision, least, most):
    with load_encoder(ModelOptions(str(folder), engine, precision, cache_dir=tmp_path)) as encoder:
        gc.collect()  # the engine must keep its own weights alive
        assert (encoder.info.engine, encoder.info.precision) == (engine, precision)
        assert least <= relative_error(np.concatenate(list(encoder.stream([PATCHES]))), EXPECTED) < most


def test_nothing_that_happens_to_a_cache_entry_reaches_a_running_engine(folder, tmp_path, caplog):
    caplog.set_level("INFO", "pathembed")
    options = ModelOptions(str(folder), precision="float32", cache_dir=tmp_path)
    load_encoder(options).close()
    with load_encoder(options) as encoder:
        assert "from the cache" in caplog.text
        os.truncate(*tmp_path.glob("*.model"), 0)
        gc.collect()
        assert relative_error(np.concatenate(list(encoder.stream([PATCHES]))), EXPECTED) < 1e-4


@pytest.mark.parametrize("sizes", [SIZES, SIZES | {"swiglu": False}], ids=["SwiGLU", "GELU"])
def test_a_folder_is_written_for_openvino_in_bfloat16(folder, sizes):
    """A CPU without bfloat16 can still run that model, in float32."""
    from pathembed.model.engines.openvino_engine import OpenVinoEngine
    from pathembed.model.graph.multiplies import multiplies_of
    from pathembed.model.graph.to_openvino import Dialect, to_openvino

    graph, expected = graph_of(write_timm(folder, **sizes)), vectors_of(Tiny(**sizes), PATCHES[:1])
    model = to_openvino(graph, Dialect(), frozenset(multiplies_of(graph)))
    assert any(each.dtype == np.uint16 for each in model.shared)
    assert 1e-4 < relative_error(OpenVinoEngine(model, "float32").encode(PATCHES[:1]), expected) < 0.06


def test_openvino_does_not_fuse_the_exact_gelu_into_a_multiply(folder):
    """That would take the multiply off its fastest kernel."""
    from pathembed.model.graph.to_openvino import GELUS, Dialect, ov, to_openvino

    sizes = SIZES | {"swiglu": False}
    model = to_openvino(graph_of(write_timm(folder, **sizes)), Dialect(activations_apart=GELUS))
    compiled = ov.Core().compile_model(model, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    assert relative_error(compiled([PATCHES[:1]])[0], vectors_of(Tiny(**sizes), PATCHES[:1])) < 1e-4
    steps = [each.rt_info for each in compiled.get_runtime_model().get_ops()]
    with_erf = [each["layerType"].astype(str) for each in steps if "Erf" in each["originalLayersNames"].astype(str)]
    assert with_erf
    assert "FullyConnected" not in with_erf


def test_no_tensorflow_graph_holds_the_weights(tmp_path):
    """protobuf ends at 2 GB."""
    from pathembed.model.graph.multiplies import multiplies_of
    from pathembed.model.graph.to_tensorflow import to_tensorflow
    from pathembed.model.networks.network import Network

    folder = write_timm(tmp_path, **SIZES, width=256)
    with open_weights(str(folder)) as weights:
        functions, graph = [Network(weights).function(compiled=True)], graph_of(folder)
    for function in (*functions, to_tensorflow(graph, frozenset(multiplies_of(graph)), "float16")):
        traced = function.get_concrete_function(tf.TensorSpec(PATCHES.shape, tf.uint8))
        assert traced.graph.as_graph_def().ByteSize() < 256 * 256 * 2
