"""A model loaded into TensorFlow, as a function from uint8 patches to vectors."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from pathembed.model import threads
from pathembed.model.arrays import PATCH_SHAPE, Patches, Vectors
from pathembed.model.errors import ModelError
from pathembed.model.networks.efficientnet import load_efficientnet
from pathembed.model.networks.weights import Weights

_SIGNATURE = "serving_default"
_OUTPUT = "output_0"
_CONTRACT = "It must take one float32 tensor [batch,224,224,3], of any batch size, and give [batch,dimensions]."


class Network:
    def __init__(self, weights: Weights) -> None:
        _limit_threads()
        self.on_gpu = _prepare_gpus()
        self._name = weights.name
        self._forward = _SavedModel(weights.path) if weights.path.is_dir() else load_efficientnet(weights.path)

    def function(self, compiled: bool) -> Any:
        """A tf.function from uint8 [N,224,224,3]; the conversion to floats happens on the device."""
        return tf.function(
            lambda patches: self._forward(tf.cast(patches, tf.float32) / 255), jit_compile=compiled, autograph=False
        )

    def reference(self, patches: Patches) -> Vectors:
        """The vectors of plain float32 TensorFlow, which every other way of running the model must match."""
        try:
            vectors: Vectors = self.function(compiled=False)(patches).numpy().astype(np.float32)
        except tf.errors.OpError as error:
            raise ModelError(f"TensorFlow cannot run the model {self._name}: {error.message}") from error
        if vectors.ndim != 2 or len(vectors) != len(patches):
            raise ModelError(f"The model {self._name} gave {vectors.shape} for {len(patches)} patches. {_CONTRACT}")
        if not np.isfinite(vectors).all():
            raise ModelError(f"The model {self._name} gives values that are not finite. Download its weights again.")
        return vectors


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
    batches = [tf.TensorSpec([size, *PATCH_SHAPE]) for size in (1, 2)]
    return len(inputs) == 1 and all(inputs[0].is_compatible_with(batch) for batch in batches)


def _limit_threads() -> None:
    if limit := threads.limit():
        with contextlib.suppress(RuntimeError):  # TensorFlow has started already, and keeps the counts it had
            tf.config.threading.set_intra_op_parallelism_threads(limit)
            tf.config.threading.set_inter_op_parallelism_threads(limit)


def _prepare_gpus() -> bool:
    gpus = tf.config.list_physical_devices("GPU")
    for gpu in gpus:
        with contextlib.suppress(RuntimeError):  # a host program has started TensorFlow with its own choice
            tf.config.experimental.set_memory_growth(gpu, True)
    if gpus:
        tf.config.experimental.enable_tensor_float_32_execution(False)  # TF32 keeps 10 bits; we report float32
    return bool(gpus)
