"""Small SavedModels with Path Foundation's signature."""

import numpy as np

from tests.support.on_first_use import tf

_SAMPLED = (slice(3, None, 20), slice(3, None, 20))


def sampler(images):
    """Returns some of its input, so that a vector shows which pixels reached the model."""
    return tf.reshape(images[(slice(None), *_SAMPLED)], [-1, 12 * 12 * 3])


def stuck_on_one_grey(images):
    is_stuck = tf.reduce_max(tf.abs(images[0] - 77 / 255)) < 0.001
    (never,) = tf.while_loop(lambda x: is_stuck & (x >= 0), lambda x: (tf.abs(tf.sin(x + 1)),), (0.0,))
    return sampler(images) + never


def sampled(patch):
    return patch[_SAMPLED].reshape(-1)


def as_levels(vectors):
    return np.rint(np.asarray(vectors) * 255).astype(np.uint8)


def save(forward, directory, shape=(None, 224, 224, 3), signature="serving_default", keep=()):
    module = tf.Module()
    module.kept = list(keep)
    module.forward = tf.function(forward, input_signature=[tf.TensorSpec(shape, name="inputs")], autograph=False)
    tf.saved_model.save(module, str(directory), signatures={signature: module.forward})
    return directory
