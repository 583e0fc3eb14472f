"""The network, in TensorFlow operations."""

import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from pathembed.model.networks.vit.checkpoint import Checkpoint
from pathembed.model.networks.vit.positions import resized_positions
from pathembed.model.networks.vit.structure import Block, Layer, Mlp, PoolingHead
from pathembed.model.scratch_arrays import Scratch

Step = Callable[[tf.Tensor], tf.Tensor]

_ACTIVATIONS: dict[str, Step] = {
    "gelu": tf.nn.gelu,
    "gelu_tanh": lambda x: tf.nn.gelu(x, approximate=True),
    "quick_gelu": lambda x: x * tf.sigmoid(1.702 * x),
    "silu": lambda x: x * tf.sigmoid(x),
    "relu": tf.nn.relu,
}


class Vit:
    """From float32 [N,S,S,3] in 0..1 to [N,D]. Weights are captured: a graph holds only 2 GB of constants."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        structure, self._recipe, self._read = checkpoint.structure, checkpoint.recipe, checkpoint.tensors.read
        self._structure, self._width = structure, structure.width
        with Scratch() as self._scratch:
            self._steps = [
                self._tokens(),
                *map(self._norm, filter(None, [structure.first_norm])),
                *map(self._block, structure.blocks),
                self._norm(structure.final_norm),
                self._pooling(),
            ]

    def __call__(self, images: tf.Tensor) -> tf.Tensor:
        for step in self._steps:
            images = step(images)
        return images

    def _tokens(self) -> Step:
        structure, recipe, width = self._structure, self._recipe, self._width
        patch, side = structure.patch_size, recipe.input_size // structure.patch_size
        table = self._read(structure.positions).reshape(-1, width)
        grid = self._held(resized_positions(table[recipe.prefix_positions :], side, recipe.antialiases))
        given = [self._read(each).reshape(-1, width) for each in (structure.class_token, structure.registers) if each]
        prefix = np.concatenate([*given, np.empty((0, width), np.float32)])
        prefix[: recipe.prefix_positions] += table[: recipe.prefix_positions]
        kernel = self._held(self._read(structure.patches.weight).transpose(2, 3, 1, 0))
        bias = self._bias(structure.patches)

        def tokens(images: tf.Tensor) -> tf.Tensor:
            x = tf.nn.conv2d((images - recipe.mean) / recipe.std, kernel, patch, "VALID")
            x = tf.reshape(x if bias is None else x + bias, [-1, side * side, width]) + grid
            return tf.concat([tf.tile(prefix[None], [tf.shape(x)[0], 1, 1]), x], axis=1) if len(prefix) else x

        return tokens

    def _block(self, block: Block) -> Step:
        scales = [self._read(each) for each in block.layer_scales] if block.layer_scales else [None, None]
        norm, projections = self._norm(block.norm), self._query_key_value(block.attention)
        output, mlp = self._dense(block.attention_output, scale=scales[0]), self._mlp(block.mlp, scales[1])

        def run(x: tf.Tensor) -> tf.Tensor:
            normed = norm(x)
            x += output(self._attend(*(each(normed) for each in projections)))
            return x + mlp(x)

        return run

    def _query_key_value(self, layers: tuple[Layer, ...]) -> list[Step]:
        """The query is scaled here: folding that in later would copy its weights."""
        scales = np.full(1, 1 / math.sqrt(self._width // self._recipe.heads), np.float32), None, None
        if len(layers) == 3:
            return [self._dense(each, scale=scale) for each, scale in zip(layers, scales, strict=True)]
        return [self._dense(layers[0], part, of=3, scale=scale) for part, scale in enumerate(scales)]

    def _attend(self, query: tf.Tensor, key: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
        heads, depth = self._recipe.heads, self._width // self._recipe.heads
        q, k, v = (
            tf.transpose(tf.reshape(x, [-1, x.shape[1], heads, depth]), [0, 2, 1, 3]) for x in (query, key, value)
        )
        mixed = tf.matmul(tf.nn.softmax(tf.matmul(q, k, transpose_b=True)), v)
        return tf.reshape(tf.transpose(mixed, [0, 2, 1, 3]), [-1, query.shape[1], self._width])

    def _mlp(self, mlp: Mlp, scale: np.ndarray | None = None) -> Step:
        norm, second = self._norm(mlp.norm), self._dense(mlp.second, scale=scale)
        if not mlp.is_gated:
            first, activation = self._dense(mlp.first), _ACTIVATIONS[self._recipe.activation]
            return lambda x: second(activation(first(norm(x))))
        gate, value = (self._dense(mlp.first, part, of=2) for part in range(2))
        return lambda x: second(_ACTIVATIONS[self._recipe.gate](gate(normed := norm(x))) * value(normed))

    def _pooling(self) -> Step:
        structure, pooling = self._structure, self._recipe.pooling
        if pooling == "attention" and structure.pooling_head:
            return self._attention_pooling(structure.pooling_head)
        project = self._dense(structure.projection) if structure.projection else tf.identity
        kinds: dict[str, Step] = {
            "cls": lambda x: x[:, :1],
            "mean": lambda x: tf.reduce_mean(x[:, structure.prefix_tokens :], axis=1, keepdims=True),
        }
        return lambda x: tf.concat([project(kinds[each](x))[:, 0] for each in pooling.split("+")], axis=1)

    def _attention_pooling(self, head: PoolingHead) -> Step:
        probe, (query, key, value) = self._held(self._read(head.probe)), self._query_key_value((head.attention,))
        output, mlp = self._dense(head.attention_output), self._mlp(head.mlp)

        def pool(x: tf.Tensor) -> tf.Tensor:
            pooled = output(self._attend(query(tf.tile(probe, [tf.shape(x)[0], 1, 1])), key(x), value(x)))
            return (pooled + mlp(pooled))[:, 0]

        return pool

    def _dense(self, layer: Layer, part: int = 0, of: int = 1, scale: np.ndarray | None = None) -> Step:
        """One of the equal parts of its outputs. A scale for all of them, or for each, is folded in."""
        matrix = np.split(self._read(layer.weight), of)[part]
        offsets = np.split(self._read(layer.bias), of)[part] if layer.bias else np.zeros(len(matrix), np.float32)
        if scale is not None:
            matrix, offsets = matrix * scale[:, None], offsets * scale
        weight, bias = self._held(matrix), self._held(offsets)

        def dense(x: tf.Tensor) -> tf.Tensor:
            rows = tf.matmul(tf.reshape(x, [-1, x.shape[2]]), weight, transpose_b=True) + bias
            return tf.reshape(rows, [-1, x.shape[1], weight.shape[0]])

        return dense

    def _norm(self, layer: Layer) -> Step:
        weight, bias = self._held(self._read(layer.weight)), self._bias(layer)

        def norm(x: tf.Tensor) -> tf.Tensor:
            centred = x - tf.reduce_mean(x, axis=-1, keepdims=True)
            variance = tf.reduce_mean(centred * centred, axis=-1, keepdims=True)
            scaled = centred * tf.math.rsqrt(variance + self._recipe.epsilon) * weight
            return scaled if bias is None else scaled + bias

        return norm

    def _bias(self, layer: Layer) -> tf.Tensor | None:
        return self._held(self._read(layer.bias)) if layer.bias else None

    def _held(self, values: np.ndarray) -> tf.Tensor:
        """On the current device. On the CPU it shares the array's memory."""
        return tf.identity(tf.experimental.dlpack.from_dlpack(self._scratch.keep(values).__dlpack__()))
