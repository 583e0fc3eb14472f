"""Writes a ViT folder as a SavedModel with XLA on, as Path Foundation is delivered and the stock pipeline needs it.

python -m benchmarks.stand_ins.as_saved_model MODEL DIRECTORY
"""

import sys

import tensorflow as tf

from pathembed.model.networks.vit.forward import Vit
from pathembed.model.networks.weights import open_weights
from pathembed.model.options import PATCH_SIZE


def main(model: str, directory: str) -> None:
    with open_weights(model) as weights:
        network = Vit(weights.checkpoint)
    signature = [tf.TensorSpec([None, PATCH_SIZE, PATCH_SIZE, 3], name="inputs")]
    module = tf.Module()
    module.encode = tf.function(lambda inputs: network(inputs), signature, autograph=False, jit_compile=True)
    tf.saved_model.save(module, directory, signatures=module.encode.get_concrete_function())


if __name__ == "__main__":
    main(*sys.argv[1:])
