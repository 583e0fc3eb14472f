"""Attention's keys lose their common part, which changes no result but the rounded ones."""

import numpy as np
import pytest

from pathembed.model.engines.agreement import compare
from pathembed.model.synthetic_tissue import draw_patches
from tests.model.engines.test_half_precision import network_of
from tests.model.graph.test_translation import TOKENS, WIDTH, moments_norm, tokens, weight
from tests.support import networks
from tests.support.on_first_use import tf

PATCHES = draw_patches(3, first_seed=900)
KEY_OFFSET = weight(WIDTH, scale=300)


def attend(query, key, value):
    query, key, value = (tf.reshape(x, [-1, TOKENS, 2, WIDTH // 2]) for x in (query, key, value))
    weights = tf.nn.softmax(tf.einsum("bqhd,bkhd->bhqk", query, key))
    return tf.reshape(tf.einsum("bhqk,bkhd->bqhd", weights, value), [-1, TOKENS * WIDTH])


def three_layers(images, returns_keys=False):
    x = moments_norm(tokens(images))
    query, key, value = (x @ weight(WIDTH, WIDTH, seed=seed, scale=0.15) for seed in range(3))
    key += KEY_OFFSET
    return attend(query, key, value) + (tf.reshape(key, [-1, TOKENS * WIDTH]) if returns_keys else 0)


def one_packed_layer(images):
    bias = np.concatenate([weight(WIDTH), KEY_OFFSET, weight(WIDTH, seed=1)])
    return attend(*tf.split(moments_norm(tokens(images)) @ weight(WIDTH, 3 * WIDTH, scale=0.15) + bias, 3, axis=2))


def errors_before_and_after(forward, folder, precision):
    from pathembed.model.graph.centre_keys import centre_keys
    from pathembed.model.graph.multiplies import multiplies_of
    from pathembed.model.graph.to_tensorflow import to_tensorflow
    from pathembed.model.graph.translate import translate

    network = network_of(networks.save(forward, folder))
    plain, errors = translate(network), []
    for graph in (plain, centre_keys(plain, draw_patches(2))):
        attention = frozenset(layer for layer in multiplies_of(graph) if layer.op == "attention")
        vectors = to_tensorflow(graph, attention, precision)(PATCHES).numpy()
        errors.append(compare(vectors, network.reference(PATCHES)).relative_error)
    return errors


@pytest.mark.parametrize("forward", [three_layers, one_packed_layer])
def test_a_large_common_key_no_longer_harms_bfloat16(forward, tmp_path):
    before, after = errors_before_and_after(forward, tmp_path, "bfloat16")
    assert after < 0.005 < before / 3


@pytest.mark.parametrize("forward", [three_layers, one_packed_layer, lambda images: three_layers(images, True)])
def test_float32_is_unchanged_even_if_something_else_reads_the_keys(forward, tmp_path):
    assert max(errors_before_and_after(forward, tmp_path, "float32")) < 1e-4
