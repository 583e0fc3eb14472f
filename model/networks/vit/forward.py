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
        self._shape, self._head_width = checkpoint.tensors.shape, structure.width // checkpoint.recipe.heads
        with Scratch() as self._scratch:
            self._steps = [
                self._tokens(),
                *map(self._norm, filter(None, [structure.first_norm])),
                *map(self._block, structure.blocks),
                self._vector(),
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
        norm, projections = self._norm(block.norm), self._query_key_value(block.attention, block.query_key_norms)
        output, mlp = self._dense(block.attention_output, scale=scales[0]), self._mlp(block.mlp, scales[1])

        def run(x: tf.Tensor) -> tf.Tensor:
            normed = norm(x)
            x += output(self._attend(*(each(normed) for each in projections)))
            return x + mlp(x)

        return run

    def _query_key_value(self, layers: tuple[Layer, ...], norms: tuple[Layer, ...] = ()) -> list[Step]:
        """The query is scaled here: folding that in later would copy its weights."""
        scale, (query, key, value) = 1 / math.sqrt(self._head_width), self._parts(layers, self._width)
        if not norms:
            return [self._dense(*query, np.full(1, scale, np.float32)), self._dense(*key), self._dense(*value)]
        return [
            self._normed_by_head(self._dense(*query), self._norm(norms[0], scale)),
            self._normed_by_head(self._dense(*key), self._norm(norms[1])),
            self._dense(*value),
        ]

    def _normed_by_head(self, dense: Step, norm: Step) -> Step:
        def run(x: tf.Tensor) -> tf.Tensor:
            heads = tf.reshape(dense(x), [-1, x.shape[1], self._recipe.heads, self._head_width])
            return tf.reshape(norm(heads), [-1, x.shape[1], self._width])

        return run

    def _attend(self, query: tf.Tensor, key: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
        heads, depth = self._recipe.heads, self._head_width
        q, k, v = (
            tf.transpose(tf.reshape(x, [-1, x.shape[1], heads, depth]), [0, 2, 1, 3]) for x in (query, key, value)
        )
        mixed = tf.matmul(tf.nn.softmax(tf.matmul(q, k, transpose_b=True)), v)
        return tf.reshape(tf.transpose(mixed, [0, 2, 1, 3]), [-1, query.shape[1], self._width])

    def _mlp(self, mlp: Mlp, scale: np.ndarray | None = None) -> Step:
        norm, second = self._norm(mlp.norm), self._dense(mlp.second, scale=scale)
        if not mlp.is_gated:
            first, activation = self._dense(mlp.first[0]), _ACTIVATIONS[self._recipe.activation]
            return lambda x: second(activation(first(norm(x))))
        gate, value = (self._dense(*each) for each in self._parts(mlp.first, self._shape(mlp.second.weight)[1]))
        return lambda x: second(_ACTIVATIONS[self._recipe.gate](gate(normed := norm(x))) * value(normed))

    def _vector(self) -> Step:
        structure, norm = self._structure, self._norm(self._structure.final_norm)
        before, after = (tf.identity, norm) if structure.pools_first else (norm, tf.identity)
        project = self._dense(structure.projection) if structure.projection else tf.identity
        poolings = [self._pooling(each) for each in self._recipe.pooling.split("+")]

        def vector(x: tf.Tensor) -> tf.Tensor:
            x = before(x)
            return tf.concat([project(after(pool(x)))[:, 0] for pool in poolings], axis=1)

        return vector

    def _pooling(self, kind: str) -> Step:
        """To one token."""
        structure = self._structure
        if kind == "cls":
            return lambda x: x[:, :1]
        if kind == "attention" and structure.pooling_head:
            return self._attention_pooling(structure.pooling_head)
        return lambda x: tf.reduce_mean(x[:, structure.prefix_tokens :], axis=1, keepdims=True)

    def _attention_pooling(self, head: PoolingHead) -> Step:
        probe, (query, key, value) = self._held(self._read(head.probe)), self._query_key_value(head.attention)
        output, mlp = self._dense(head.attention_output), self._mlp(head.mlp)

        def pool(x: tf.Tensor) -> tf.Tensor:
            x = x[:, self._structure.prefix_tokens :]
            pooled = output(self._attend(query(tf.tile(probe, [tf.shape(x)[0], 1, 1])), key(x), value(x)))
            return pooled + mlp(pooled)

        return pool

    def _parts(self, layers: tuple[Layer, ...], outputs: int) -> list[tuple[Layer, int, int]]:
        """For `_dense`. A layer may hold several parts, each with this many outputs."""
        counts = {layer: self._shape(layer.weight)[0] // outputs for layer in layers}
        return [(layer, part, count) for layer, count in counts.items() for part in range(count)]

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

    def _norm(self, layer: Layer, scale: float = 1) -> Step:
        weight, bias = self._held(self._read(layer.weight) * scale), self._bias(layer, scale)

        def norm(x: tf.Tensor) -> tf.Tensor:
            centred = x - tf.reduce_mean(x, axis=-1, keepdims=True)
            variance = tf.reduce_mean(centred * centred, axis=-1, keepdims=True)
            scaled = centred * tf.math.rsqrt(variance + self._recipe.epsilon) * weight
            return scaled if bias is None else scaled + bias

        return norm

    def _bias(self, layer: Layer, scale: float = 1) -> tf.Tensor | None:
        return self._held(self._read(layer.bias) * scale) if layer.bias else None

    def _held(self, values: np.ndarray) -> tf.Tensor:
        """On the current device. On the CPU it shares the array's memory."""
        return tf.identity(tf.experimental.dlpack.from_dlpack(self._scratch.keep(values).__dlpack__()))
