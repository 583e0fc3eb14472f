"""The engine for a CPU."""

import contextlib
import queue
import threading
import time

import cv2
import numpy as np
import openvino as ov

from pathembed.model import threads
from pathembed.model.arrays import Chunk, Vectors
from pathembed.model.engines import cpu
from pathembed.model.graph.openvino_model import weight_bytes

_WORTHWHILE_SECONDS = 0.004  # waking a thread takes a tenth of a millisecond, several times for each call
_MOST_IN_A_CALL = 16
_MOST_BYTES_PACKED_TWICE = 10**9  # each compiled model has a copy of the weights


def float_type(precision: str) -> str:
    """In OpenVINO's words. "dynamic" keeps the types that the model is written in."""
    return {"float32": "f32", "bfloat16": "dynamic"}.get(precision, "bf16" if cpu.has_bfloat16() else "f32")


class OpenVinoEngine:
    """Under load each core runs a patch of its own, with no waiting on the others.

    A lone patch gets all cores, unless the model is too large to be compiled a second time for that.
    """

    name = "openvino"

    def __init__(self, model: ov.Model, precision: str) -> None:
        self.precision, self._model = precision, model  # which may own the memory of its constants
        self.input_size: int = model.input().shape[1]
        self.dimensions: int = model.output().shape[1]
        # Pinning gains nothing measurable, and would put several processes on the same cores.
        core, settings = ov.Core(), {"INFERENCE_PRECISION_HINT": float_type(precision), "ENABLE_CPU_PINNING": False}
        if limit := threads.limit():
            settings["INFERENCE_NUM_THREADS"] = limit
        shared = core.compile_model(model, "CPU", settings | {"PERFORMANCE_HINT": "THROUGHPUT"})
        self._lone, self._lone_lock, self.batch_size = None, threading.Lock(), 1
        if weight_bytes(model) <= _MOST_BYTES_PACKED_TWICE:
            if "TBB_PARTITIONER" in core.get_property("CPU", "SUPPORTED_PROPERTIES"):
                settings["TBB_PARTITIONER"] = "AUTO"  # a thread that is ahead takes work from one that is behind
            self._lone = _Lane(core.compile_model(model, "CPU", settings | {"PERFORMANCE_HINT": "LATENCY"}), 1)
            self.batch_size = max(1, min(_MOST_IN_A_CALL, int(_WORTHWHILE_SECONDS / self._lone.seconds_a_patch())))
        self.lanes: int = shared.get_property("OPTIMAL_NUMBER_OF_INFER_REQUESTS")
        self._idle: queue.SimpleQueue[_Lane] = queue.SimpleQueue()
        for _ in range(self.lanes):
            self._idle.put(_Lane(shared, self.batch_size))

    def encode(self, patches: Chunk, alone: bool = False) -> Vectors:
        if self._lone and alone and len(patches) == 1:
            with self._lone_lock:
                return self._lone.run(patches)
        lane = self._idle.get()
        try:
            return lane.run(patches)
        finally:
            self._idle.put(lane)


class _Lane:
    """The network takes one patch, so a call with several starts a request for each."""

    def __init__(self, compiled: ov.CompiledModel, size: int) -> None:
        self._shape = tuple(compiled.input().shape)[1:]
        self._requests = [compiled.create_infer_request() for _ in range(size)]
        self._inputs = np.empty((size, *self._shape), np.uint8)
        self._outputs = np.empty((size, *compiled.output().shape), compiled.output().element_type.to_dtype())
        # A tensor does not keep the array alive whose memory it shares, so patches are copied into ours.
        for request, given, result in zip(self._requests, self._inputs, self._outputs, strict=True):
            request.set_input_tensor(ov.Tensor(given[None], shared_memory=True))
            request.set_output_tensor(ov.Tensor(result, shared_memory=True))

    def run(self, patches: Chunk) -> Vectors:
        if any(patch.shape != self._shape or patch.dtype != np.uint8 for patch in patches):
            raise ValueError(f"A patch is not uint8 of the shape {self._shape}.")
        # In one call, since each call hands Python's lock to another thread.
        rows = self._inputs[: len(patches)].reshape(-1, *self._shape[1:])
        if (joined := cv2.vconcat(list(patches), rows)) is not rows:  # OpenCV makes a new array if it cannot use ours
            rows[...] = joined
        with contextlib.ExitStack() as running:  # the last first, and all of them even if one fails
            for request in self._requests[: len(patches)]:
                request.start_async()
                running.callback(request.wait)
        return np.array(self._outputs[: len(patches), 0], np.float32)

    def seconds_a_patch(self) -> float:
        """The best of a few tries. A network that is far too slow to gain from several in a call gets one."""
        times: list[float] = []
        while len(times) < 4 and sum(times) < 10 * _WORTHWHILE_SECONDS:
            began = time.perf_counter()
            self.run(np.zeros((1, *self._shape), np.uint8))
            times.append(time.perf_counter() - began)
        return min(times)
