"""The engine for GPUs, and the trusted one on a CPU: a replica of the network on each device."""

import logging
import queue
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from pathembed.model.arrays import Chunk, Patches, Vectors
from pathembed.model.engines.gpus import Gpu
from pathembed.model.networks.network import CPU, Network

log = logging.getLogger(__name__)

# XLA compiles for seconds at each new batch size, so batches are padded to these, all compiled at start.
_CPU_BATCH_SIZES = (1, 4, 8)
_GPU_BATCH_SIZES = (1, 8, 32, 64)
_SHRUNK_SECONDS = 300  # whatever took the memory may have gone by then


class Replica:
    """A tf.function on one device, at the batch sizes that fit there."""

    def __init__(self, gpu: Gpu | None, make_function: Callable[[str], Any], most_on_cpu: int = sys.maxsize) -> None:
        self.gpu, self._device = gpu, gpu.device if gpu else CPU
        on_cpu = tuple(size for size in _CPU_BATCH_SIZES if size <= most_on_cpu)
        self.sizes: tuple[int, ...] = _GPU_BATCH_SIZES if gpu else on_cpu
        self.checked_sizes: tuple[int, ...] = ()  # those that passed at start
        self._shrunk_at = 0.0
        self._traced: dict[int, Any] = {}
        with tf.device(self._device):
            self._function = make_function(self._device)

    def __str__(self) -> str:
        return str(self.gpu or "the CPU")

    def encode(self, patches: Chunk) -> Vectors:
        if self.checked_sizes and time.monotonic() - self._shrunk_at >= _SHRUNK_SECONDS:
            self.sizes = self.checked_sizes
        return self._encode(patches)

    def shrink_below(self, size: int, cause: str) -> None:
        self.sizes, self._shrunk_at = tuple(each for each in self.sizes if each < size), time.monotonic()
        log.warning("Batches of %d %s on %s, so it takes fewer patches at once", size, cause, self)

    def _encode(self, patches: Chunk) -> Vectors:
        sizes, count = self.sizes, len(patches)
        size = next((size for size in sizes if size >= count), sizes[-1])
        if count > size:
            return np.concatenate([self._encode(patches[start : start + size]) for start in range(0, count, size)])
        try:
            return self._run(np.stack([*patches, *[patches[0]] * (size - count)]))[:count]
        except tf.errors.ResourceExhaustedError:
            if size == sizes[0]:
                raise
        self.shrink_below(size, "run out of memory")
        return self._encode(patches)

    def _run(self, batch: Patches) -> Vectors:
        with tf.device(self._device):
            if len(batch) not in self._traced:
                spec = tf.TensorSpec(batch.shape, tf.uint8)
                self._traced[len(batch)] = self._function.get_concrete_function(spec)
            return np.array(self._traced[len(batch)](tf.constant(batch)), np.float32)


class TensorFlowEngine:
    name = "tensorflow"

    def __init__(self, replicas: Sequence[Replica], precision: str, network: Network, checked: Patches) -> None:
        """`checked` is one patch [1,H,W,3] that every replica is known to encode well."""
        self.precision, self._network, self._checked = precision, network, checked
        self.input_size: int = checked.shape[1]
        self.dimensions: int = replicas[0].encode(checked).shape[1]
        self.replicas, self._lock = list(replicas), threading.Lock()
        self._overflows = 0
        self._idle: queue.SimpleQueue[Replica] = queue.SimpleQueue()
        for replica in [*replicas, *(each for each in replicas if each.gpu)]:  # one batch is copied while another runs
            self._idle.put(replica)
        self.lanes = self._idle.qsize()

    @property
    def batch_size(self) -> int:
        return max(each.sizes[-1] for each in self.replicas)

    def encode(self, patches: Chunk, alone: bool = False) -> Vectors:
        vectors = self._on_any_replica(patches)
        if self.precision == "float16":
            for index in np.flatnonzero(~np.isfinite(vectors).all(axis=1)).tolist():
                vectors[index] = self._after_overflow(patches[index])
        return vectors

    def _on_any_replica(self, patches: Chunk) -> Vectors:
        while True:
            if (replica := self._idle.get()) not in self.replicas:
                continue
            try:
                return self._on(replica, patches)
            except tf.errors.OpError:
                if (vectors := self._second_try(replica, patches)) is not None:
                    return vectors
            finally:
                self._idle.put(replica)

    def _on(self, replica: Replica, patches: Chunk) -> Vectors:
        if replica.gpu and self.precision == "float32":  # the switch is the process's, and cuBLAS reads it as it runs
            tf.config.experimental.enable_tensor_float_32_execution(False)
        vectors = replica.encode(patches)
        if not np.isfinite(vectors).all() and not np.isfinite(replica.encode([*self._checked] * len(patches))).all():
            raise tf.errors.InternalError(None, None, "it gives values that are not finite for any patch")
        return vectors

    def _second_try(self, replica: Replica, patches: Chunk) -> Vectors | None:
        """None if the replica is given up. The last one stays, so that its fault gets the process restarted."""
        try:
            return self._on(replica, patches)
        except tf.errors.OpError as error:
            with self._lock:
                if not (others := [each for each in self.replicas if each is not replica]):
                    raise
                self.replicas = others
            log.error("%s failed twice, and is not used until the next start: %s", replica, error.message)
        return None

    def _after_overflow(self, patch: Patches) -> Vectors:
        with self._lock:
            count = self._overflows = self._overflows + 1
        if count.bit_count() == 1:
            log.warning(
                "%d patches so far overflowed float16, and were encoded again in float32 on the CPU. "
                "If there are many, use --precision bfloat16 or float32.",
                count,
            )
        vector: Vectors = self._network.in_float32(patch[None])[0]
        return vector
