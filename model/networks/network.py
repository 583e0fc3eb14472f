"""A model loaded into TensorFlow, as a function from uint8 patches to vectors."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from pathembed.model.arrays import Patches, Vectors
from pathembed.model.errors import ModelError
from pathembed.model.networks.efficientnet import load_efficientnet
from pathembed.model.networks.vit.forward import Vit
from pathembed.model.networks.weights import Weights
from pathembed.model.options import PATCH_SIZE

CPU = "/CPU:0"

_MULTIPLY_ADDS_AT_ONCE = 100 * 10**9
_SIGNATURE = "serving_default"
_OUTPUT = "output_0"
_CONTRACT = "It must take one float32 tensor [batch,224,224,3], of any batch size, and give [batch,dimensions]."


class Network:
    def __init__(self, weights: Weights, device: str = CPU) -> None:
        self.device, self.name, self._weights = device, weights.name, weights
        self.patch_shape = weights.input_size, weights.input_size, 3
        self.patches_at_once = _patches_at_once(weights)  # on a CPU
        with tf.device(device):
            self._forward = _load(weights)

    def on(self, device: str) -> Network:
        return self if device == self.device else Network(self._weights, device)

    def function(self, compiled: bool) -> Any:
        """A tf.function from uint8 patches; the conversion to floats happens on the device."""
        return tf.function(
            lambda patches: self._forward(tf.cast(patches, tf.float32) / 255), jit_compile=compiled, autograph=False
        )

    @functools.cached_property
    def _plain(self) -> Any:
        return self.function(compiled=False).get_concrete_function(tf.TensorSpec([None, *self.patch_shape], tf.uint8))

    def in_float32(self, patches: Patches) -> Vectors:
        batches = np.split(patches, range(self.patches_at_once, len(patches), self.patches_at_once))
        with tf.device(self.device):
            results = [np.array(self._plain(tf.constant(each)), np.float32) for each in batches]
        return np.concatenate(results) if results[1:] else results[0]

    def reference(self, patches: Patches) -> Vectors:
        """The vectors of plain float32 TensorFlow, which every other way of running the model must match."""
        try:
            vectors = self.in_float32(patches)
        except tf.errors.OpError as error:
            raise ModelError(f"TensorFlow cannot run the model {self.name}: {error.message}") from error
        if vectors.ndim != 2 or len(vectors) != len(patches):
            raise ModelError(f"The model {self.name} gave {vectors.shape} for {len(patches)} patches. {_CONTRACT}")
        if not np.isfinite(vectors).all():
            raise ModelError(f"The model {self.name} gives values that are not finite. Download its weights again.")
        return vectors


def _patches_at_once(weights: Weights) -> int:
    """A large ViT gains nothing from a batch, which takes much memory and could outlast --engine-timeout."""
    if not (checkpoint := weights.checkpoint):
        return sys.maxsize
    structure = checkpoint.structure
    tokens = (weights.input_size // structure.patch_size) ** 2
    multiply_adds = 12 * structure.width**2 * len(structure.blocks) * tokens  # roughly
    return max(1, _MULTIPLY_ADDS_AT_ONCE // multiply_adds)


def _load(weights: Weights) -> Callable[[tf.Tensor], tf.Tensor]:
    if weights.checkpoint:
        return Vit(weights.checkpoint)
    return _SavedModel(weights.path) if weights.path.is_dir() else load_efficientnet(weights.path)


class _SavedModel:
    def __init__(self, directory: Path) -> None:
        try:
            self._loaded = tf.saved_model.load(str(directory))  # owns the variables, so it must be kept
        except Exception as error:  # damaged files surface as many types
            raise ModelError(
                f"The SavedModel in {directory} cannot be loaded: {str(error).strip().partition(chr(10))[0]} "
                "Check that it was copied whole, with its variables folder, and not as Git LFS pointers."
            ) from error
        signatures = self._loaded.signatures
        if _SIGNATURE not in signatures:
            raise ModelError(
                f"The SavedModel in {directory} has no signature {_SIGNATURE} (it has {sorted(signatures)}). "
                f"Export it with one. {_CONTRACT}"
            )
        self._signature = signatures[_SIGNATURE]
        inputs, outputs = self._signature.structured_input_signature[1], self._signature.structured_outputs
        if not _takes_patches(list(inputs.values())):
            found = ", ".join(f"{spec.dtype.name} {spec.shape}" for spec in inputs.values()) or "nothing"
            raise ModelError(f"The SavedModel in {directory} takes {found}. {_CONTRACT}")
        if _OUTPUT not in outputs and len(outputs) != 1:
            raise ModelError(
                f"The SavedModel in {directory} has the outputs {sorted(outputs)}. "
                f"Export it with one output, or name the embedding {_OUTPUT}."
            )
        (self._input,) = inputs
        self._output = _OUTPUT if _OUTPUT in outputs else next(iter(outputs))

    def __call__(self, images: tf.Tensor) -> tf.Tensor:
        return self._signature(**{self._input: images})[self._output]


def _takes_patches(inputs: list[tf.TensorSpec]) -> bool:
    batches = [tf.TensorSpec([size, PATCH_SIZE, PATCH_SIZE, 3]) for size in (1, 2)]
    return len(inputs) == 1 and all(inputs[0].is_compatible_with(batch) for batch in batches)
