"""Networks written in many ways translate to the same vectors, and to the same few fused operations."""

import collections

import numpy as np
import pytest

from pathembed.model.engines.agreement import Reference, check, compare
from pathembed.model.engines.openvino_engine import OpenVinoEngine
from pathembed.model.engines.trial_patches import TrialPatches, check_patches
from pathembed.model.graph.node import in_order
from pathembed.model.graph.to_openvino import GELUS, Dialect, to_openvino
from pathembed.model.networks.weights import open_weights
from tests.support import networks
from tests.support.on_first_use import keras, tf, xla

PATCHES = check_patches(224).patches[5:8]
TOKENS, WIDTH = 16, 24


def weight(*shape, seed=0, scale=0.3):
    return np.random.default_rng([seed, *shape]).normal(0, scale, shape).astype(np.float32)


def tokens(images):
    patches = tf.nn.conv2d(images - 0.6, weight(56, 56, 3, WIDTH, scale=0.05), 56, "VALID")
    return tf.reshape(patches, [-1, TOKENS, WIDTH])


@pytest.fixture
def translated(tmp_path):
    """Asserts that the translation agrees with TensorFlow on both engines, and gives its nodes by operation."""
    from pathembed.model.graph.to_tensorflow import to_tensorflow
    from pathembed.model.graph.translate import optimise, read_graph
    from pathembed.model.networks.network import Network

    def translate(forward, keep=()):
        def flat(images):
            result = forward(images)
            return tf.reshape(result, [tf.shape(images)[0], -1])

        with open_weights(str(networks.save(flat, tmp_path, keep=keep))) as weights:
            network = Network(weights)
        graph = optimise(read_graph(network))
        reference = network.reference(PATCHES)
        for dialect in (Dialect(), Dialect(activations_apart=GELUS)):
            engine = OpenVinoEngine(to_openvino(graph, dialect), "float32")
            all_as_tissue = Reference(TrialPatches(PATCHES, np.ones(len(PATCHES), bool)), reference)
            assert check(engine, all_as_tissue).tissue.relative_error < 2e-5
        without_xla = to_tensorflow(graph).python_function  # which would compile for a second
        assert compare(without_xla(tf.constant(PATCHES)).numpy(), reference).relative_error < 2e-5
        nodes = collections.defaultdict(list)
        for node in in_order(graph):
            nodes[node.op].append(node)
        return nodes

    return translate


def fast_variance_norm(x):
    mean = tf.reduce_mean(x, -1, keepdims=True)
    variance = tf.maximum(tf.reduce_mean(x * x, -1, keepdims=True) - mean * mean, 0)
    return (x - mean) * (tf.math.rsqrt(variance + 1e-6) * weight(WIDTH)) + weight(WIDTH, seed=1)


def divided_norm(x):
    centred = x - tf.reduce_sum(x, 2)[..., None] / WIDTH
    return centred / tf.sqrt(tf.reduce_mean(centred**2, 2)[..., None] + 1e-5) * (1 + weight(WIDTH))


def moments_norm(x):
    return tf.nn.batch_normalization(
        x, *tf.nn.moments(x, [2], keepdims=True), weight(WIDTH), weight(WIDTH, seed=1), 1e-3
    )


def fused_batch_norm(x):
    rows = tf.reshape(x, [1, -1, WIDTH, 1])
    ones = tf.ones([tf.shape(rows)[1]])
    normed, _, _ = tf.compat.v1.nn.fused_batch_norm(rows, ones, ones * 0, epsilon=1e-3, data_format="NCHW")
    return tf.reshape(normed, tf.shape(x))


@pytest.mark.parametrize("norm", [fast_variance_norm, divided_norm, moments_norm, fused_batch_norm])
def test_layer_norm_in_any_spelling(translated, norm):
    nodes = translated(lambda images: norm(tokens(images)))
    assert (len(nodes["normalize"]), len(nodes["reduce"])) == (1, 0)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * tf.math.rsqrt(tf.reduce_mean(x * x, -1, keepdims=True) + 1e-6),
        lambda x: (x - tf.reduce_mean(x, -1, keepdims=True)) / (tf.math.reduce_std(x, -1, keepdims=True) + 1e-3),
        lambda x: tf.exp(x) / (1 + tf.reduce_sum(tf.exp(x), -1, keepdims=True)),
        lambda x: tf.exp(x) / tf.reduce_sum(tf.exp(x), 2)[:, None, :1],
        lambda x: x * tf.sigmoid(1.702 * x),
    ],
    ids=["rms norm", "epsilon outside the root", "softmax plus one", "the wrong row's sum", "quick gelu"],
)
def test_lookalikes_are_left_alone(translated, function):
    nodes = translated(lambda images: function(tokens(images)))
    assert not nodes["normalize"] + nodes["softmax"] + nodes["activation"]


@pytest.mark.parametrize(
    ("kind", "function"),
    [
        ("gelu", lambda x: tf.nn.gelu(x)),
        ("gelu", lambda x: 0.5 * x * tf.math.erfc(-x * 0.5**0.5)),
        ("gelu-tanh", lambda x: tf.nn.gelu(x, approximate=True)),
        ("gelu-tanh", lambda x: x * tf.sigmoid(1.5957691216 * x * (1 + 0.044715 * x * x))),
        ("silu", lambda x: tf.nn.silu(x)),
        ("relu6", lambda x: tf.nn.relu6(x)),
    ],
)
def test_activations_in_any_spelling(translated, kind, function):
    nodes = translated(lambda images: function(tokens(images)))
    assert [each.attrs["kind"] for each in nodes["activation"]] == [kind]
    assert not nodes["multiply"]


def einsum_attention(x, seed):
    q, k, v = (tf.einsum("btc,chd->bthd", x, weight(WIDTH, 3, 8, seed=seed + n)) + weight(3, 8) for n in range(3))
    weights = tf.nn.softmax(tf.einsum("bqhd,bkhd->bhqk", q / 8**0.5, k))
    return tf.einsum("bqhd,hdc->bqc", tf.einsum("bkhd,bhqk->bqhd", v, weights), weight(3, 8, WIDTH))


def packed_attention(x, seed):
    packed = tf.reshape(x @ weight(WIDTH, 3 * WIDTH, seed=seed), [-1, TOKENS, 3, 3, 8])
    q, k, v = tf.unstack(tf.transpose(packed, [2, 0, 3, 1, 4]))
    mixed = tf.nn.softmax(tf.matmul(q, k, transpose_b=True) * 8**-0.5) @ v
    return tf.reshape(tf.transpose(mixed, [0, 2, 1, 3]), [-1, TOKENS, WIDTH]) @ weight(WIDTH, WIDTH)


def transformer(attention, pool):
    def forward(images):
        x = tokens(images)
        for seed in (10, 20):
            x += attention(fast_variance_norm(x), seed)
            x += tf.nn.gelu(divided_norm(x) @ weight(WIDTH, 40) + weight(40)) @ weight(40, WIDTH)
        return pool(moments_norm(x))

    return forward


@pytest.mark.parametrize("attention", [einsum_attention, packed_attention])
@pytest.mark.parametrize(
    ("pool", "rows"),
    [(lambda x: x[:, 0], 1), (lambda x: x[:, 5:9], 4), (lambda x: tf.reduce_mean(x, 1), TOKENS)],
    ids=["class token", "some tokens", "mean"],
)
def test_attention_is_fused_and_unread_tokens_are_not_computed(translated, attention, pool, rows):
    nodes = translated(transformer(attention, pool))
    assert [each.shape[-2] for each in nodes["attention"]] == [TOKENS, rows]
    assert [each.size for each in nodes["activation"]] == [TOKENS * 40, rows * 40]
    assert not nodes["matmul"] + nodes["softmax"]


def test_a_keras_transformer_with_its_variables(translated):
    keras.utils.set_random_seed(0)
    layers, images = keras.layers, keras.Input((224, 224, 3))
    x = layers.Reshape((16, 24))(layers.Conv2D(24, 56, 56)(layers.Rescaling(2, -1)(images)))
    x = layers.LayerNormalization()(x + layers.MultiHeadAttention(3, 8)(x, x))
    network = keras.Model(images, layers.GlobalAveragePooling1D()(layers.Dense(30, "gelu")(x)))
    nodes = translated(network, keep=[each.value for each in network.weights])
    assert [len(nodes[op]) for op in ("attention", "normalize", "activation")] == [1, 1, 1]


def test_a_keras_convolutional_network(translated):
    keras.utils.set_random_seed(0)
    layers = keras.layers
    network = keras.Sequential(
        [
            keras.Input((224, 224, 3)),
            layers.ZeroPadding2D(3),
            layers.Conv2D(8, 7, 2),
            layers.BatchNormalization(moving_mean_initializer="random_normal"),
            layers.MaxPooling2D(3, 2, "same"),
            layers.DepthwiseConv2D(3, depth_multiplier=2, dilation_rate=2, activation="leaky_relu"),
            layers.AveragePooling2D(3, 2, "same"),
            layers.GlobalMaxPooling2D(),
        ]
    )
    assert len(translated(network, keep=[each.value for each in network.weights])["pool"]) >= 2


def scanned(x):
    stacked = tf.constant(weight(3, WIDTH, WIDTH))
    return tf.while_loop(lambda i, _: i < 3, lambda i, y: (i + 1, tf.tanh(y @ stacked[i])), (0, x))[1]


def asserted(x):
    with tf.control_dependencies([tf.debugging.assert_less(x, 1e9)]):
        return tf.ensure_shape(tf.identity(x), [None, TOKENS, WIDTH])


def xla_operations(x):
    return xla.dynamic_slice(xla.pad(x, 0.5, [0, 1, -2], [0, 2, 3], [0, 0, 0]), [0, 99, 1], [tf.shape(x)[0], 4, 5])


OPERATIONS = {
    "loop over stacked layers": scanned,
    "assertion": asserted,
    "pad and dynamic slice": xla_operations,
    "gather": lambda x: tf.gather(x, [[3, 1], [0, 3]], axis=1),
    "reverse and stride": lambda x: x[:, ::-1, 1::3],
    "unit length": lambda x: tf.math.l2_normalize(x[:, 0], -1),
    "select": lambda x: tf.where((x > 0) & (x < 1), tf.math.log1p(tf.abs(x)), tf.math.expm1(-tf.abs(x))),
    "positions": lambda x: x + tf.sin(tf.range(WIDTH, dtype=tf.float32)) * tf.cos(x),
    "tile and concatenate": lambda x: tf.concat([tf.tile(x[:, :1], [1, 3, 1]), x], 1),
    "weights on the left": lambda x: tf.einsum("st,btc->bsc", weight(5, TOKENS), x),
    "constant branch": lambda x: tf.cond(tf.shape(x)[1] > 3, lambda: x * 2, lambda: tf.sort(x)),
    "biased attention": lambda x: tf.nn.softmax(tf.matmul(x, x, transpose_b=True) / 9 + weight(TOKENS, TOKENS)) @ x,
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_other_operations(translated, name):
    assert translated(lambda images: OPERATIONS[name](tokens(images)))["convolution"]


def test_captured_constants_and_variables_keep_their_places(translated):
    first, second, third = (
        tf.Variable(weight(WIDTH)),
        tf.constant(weight(WIDTH, 200)),
        tf.Variable(weight(WIDTH, 200, seed=1)),
    )
    assert translated(
        lambda images: tf.tanh((tokens(images) * first) @ second) + tokens(images) @ third, [first, third]
    )
