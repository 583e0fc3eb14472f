"""The trusted engine, and the one for a GPU."""

import logging

import numpy as np
import tensorflow as tf

from pathembed.model.arrays import PATCH_SHAPE, Chunk, Vectors
from pathembed.model.networks.network import Network

log = logging.getLogger(__name__)

# XLA compiles for seconds at each new batch size, so batches are padded to these, all compiled at start.
_CPU_BATCH_SIZES = (1, 4, 8)
_GPU_BATCH_SIZES = (1, 8, 32, 64)


class TensorFlowEngine:
    name = "tensorflow"
    precision = "float32"

    def __init__(self, network: Network) -> None:
        self._sizes = _GPU_BATCH_SIZES if network.on_gpu else _CPU_BATCH_SIZES
        self.batch_size = self._sizes[-1]
        self.lanes = 2 if network.on_gpu else 1  # one batch is copied to the GPU while the other runs
        try:
            self._warm_up(network, compiled=network.on_gpu)
        except tf.errors.InvalidArgumentError as error:
            log.warning("XLA cannot compile this model, so it runs without: %s", error.message)
            self._warm_up(network, compiled=False)

    def encode(self, patches: Chunk, alone: bool = False) -> Vectors:
        count = len(patches)
        size = next(size for size in self._sizes if size >= count)
        batch = np.stack([*patches, *np.zeros((size - count, *PATCH_SHAPE), np.uint8)])
        return np.asarray(self._function(batch), np.float32)[:count]

    def _warm_up(self, network: Network, compiled: bool) -> None:
        self._function = network.function(compiled)
        for size in self._sizes:
            self.dimensions: int = self.encode(np.zeros((size, *PATCH_SHAPE), np.uint8)).shape[1]
