"""SavedModels to measure with: `python -m benchmarks.stand_ins.networks seeded|free DIRECTORY`.

seeded    a ViT-S/16 with XLA on, for machines without the hub. It costs what Path Foundation costs in float32, but its
          vectors mean nothing, and it hides the error of low precision.
free      copies 384 samples, which leaves only the front end to measure.
"""

import sys

import numpy as np
import tensorflow as tf

_WIDTH, _HEADS, _BLOCKS, _TOKENS = 384, 6, 12, 197
_SIGNATURE = [tf.TensorSpec([None, 224, 224, 3], name="inputs")]


class VisionTransformer(tf.Module):
    def __init__(self) -> None:
        super().__init__()
        self._random, self._weights = np.random.default_rng(0), {}

    def _weight(self, name: str, *shape: int, mean: float = 0) -> tf.Variable:
        if name not in self._weights:
            with tf.init_scope():
                self._weights[name] = tf.Variable(self._random.normal(mean, 0.04, shape).astype(np.float32))
        return self._weights[name]

    def _dense(self, x: tf.Tensor, name: str, width: int) -> tf.Tensor:
        return x @ self._weight(name, x.shape[-1], width) + self._weight(f"{name}/bias", width)

    def _norm(self, x: tf.Tensor, name: str) -> tf.Tensor:
        mean, variance = tf.nn.moments(x, [2], keepdims=True)
        gain, offset = self._weight(name, _WIDTH, mean=1), self._weight(f"{name}/offset", _WIDTH)
        return (x - mean) * tf.math.rsqrt(variance + 1e-6) * gain + offset

    def _attention(self, x: tf.Tensor, name: str) -> tf.Tensor:
        heads = [-1, _TOKENS, _HEADS, _WIDTH // _HEADS]
        query, key, value = (tf.reshape(self._dense(x, f"{name}/{part}", _WIDTH), heads) for part in "qkv")
        weights = tf.nn.softmax(tf.einsum("bqhd,bkhd->bhqk", query / heads[-1] ** 0.5, key))
        mixed = tf.reshape(tf.einsum("bhqk,bkhd->bqhd", weights, value), [-1, _TOKENS, _WIDTH])
        return self._dense(mixed, f"{name}/out", _WIDTH)

    @tf.function(input_signature=_SIGNATURE, jit_compile=True)
    def __call__(self, inputs: tf.Tensor) -> tf.Tensor:
        x = tf.nn.conv2d(inputs, self._weight("patches", 16, 16, 3, _WIDTH), 16, "VALID")
        x = tf.pad(tf.reshape(x, [-1, _TOKENS - 1, _WIDTH]), [[0, 0], [1, 0], [0, 0]])
        x += self._weight("positions", _TOKENS, _WIDTH)
        for block in range(_BLOCKS):
            x += self._attention(self._norm(x, f"{block}/norm1"), f"{block}/attention")
            hidden = self._dense(self._norm(x, f"{block}/norm2"), f"{block}/up", 4 * _WIDTH)
            x += self._dense(tf.nn.gelu(hidden, approximate=True), f"{block}/down", _WIDTH)
        return self._norm(x, "norm")[:, 0]


class Free(tf.Module):
    @tf.function(input_signature=_SIGNATURE)
    def __call__(self, inputs: tf.Tensor) -> tf.Tensor:
        return tf.reshape(inputs[:, 100:108, 100:116], [-1, _WIDTH])


if __name__ == "__main__":
    network = {"seeded": VisionTransformer, "free": Free}[sys.argv[1]]()
    tf.saved_model.save(network, sys.argv[2], signatures=network.__call__.get_concrete_function())
