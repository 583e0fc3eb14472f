"""The default encoder: EfficientNet-Lite0 with ImageNet weights, up to its 1,280 pooled values."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import tensorflow as tf

from pathembed.model.networks.torch_files import read_torch_file

_BLOCK_STRIDES = (1, 2, 1, 2, 1, 2, 1, 1, 1, 1, 1, 2, 1, 1, 1, 1)
_BATCH_NORM_EPSILON = 1e-3


def load_efficientnet(checkpoint: Path) -> Callable[[tf.Tensor], tf.Tensor]:
    """A function from float32 [N,224,224,3] in 0..1 to [N,1280]."""
    state = read_torch_file(checkpoint)

    def convolve(x: tf.Tensor, layer: str, norm: str, stride: int = 1) -> tf.Tensor:
        """A convolution with its batch normalisation folded in."""
        scale = state[f"{norm}.weight"] / np.sqrt(state[f"{norm}.running_var"] + _BATCH_NORM_EPSILON)
        bias = state[f"{norm}.bias"] - state[f"{norm}.running_mean"] * scale
        kernel = state[f"{layer}.weight"] * scale[:, None, None, None]
        if "depthwise" in layer:
            return tf.nn.depthwise_conv2d(x, kernel.transpose(2, 3, 0, 1), [1, stride, stride, 1], "SAME") + bias
        return tf.nn.conv2d(x, kernel.transpose(2, 3, 1, 0), stride, "SAME") + bias

    def block(x: tf.Tensor, name: str, stride: int) -> tf.Tensor:
        y = x
        if f"{name}._expand_conv.weight" in state:
            y = tf.nn.relu6(convolve(y, f"{name}._expand_conv", f"{name}._bn0"))
        y = tf.nn.relu6(convolve(y, f"{name}._depthwise_conv", f"{name}._bn1", stride))
        y = convolve(y, f"{name}._project_conv", f"{name}._bn2")
        return x + y if x.shape[1:] == y.shape[1:] else y

    def forward(images: tf.Tensor) -> tf.Tensor:
        x = tf.nn.relu6(convolve((images * 255 - 127) / 128, "_conv_stem", "_bn0", stride=2))
        for index, stride in enumerate(_BLOCK_STRIDES):
            x = block(x, f"_blocks.{index}", stride)
        return tf.reduce_mean(tf.nn.relu6(convolve(x, "_conv_head", "_bn1")), axis=(1, 2))

    return forward
