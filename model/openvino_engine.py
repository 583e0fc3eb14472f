"""The engine for a CPU."""

import queue
import threading

import numpy as np
import openvino as ov

from model import cpu
from model.engine import PATCH_SHAPE, Patches, Vectors


class OpenVinoEngine:
    """Under load each core runs a patch of its own, with no waiting on the others. A lone patch gets all cores."""

    name = "openvino"
    batch_size = 1

    def __init__(self, model: ov.Model, precision: str) -> None:
        self.precision = precision
        self.dimensions: int = model.output().shape[1]
        floats = "bf16" if precision != "float32" and cpu.has_bfloat16() else "f32"
        # Pinning gains nothing measurable, and would put several processes on the same cores.
        core, settings = ov.Core(), {"INFERENCE_PRECISION_HINT": floats, "ENABLE_CPU_PINNING": False}
        shared = core.compile_model(model, "CPU", settings | {"PERFORMANCE_HINT": "THROUGHPUT"})
        self.lanes: int = shared.get_property("OPTIMAL_NUMBER_OF_INFER_REQUESTS")
        self._requests: queue.SimpleQueue[ov.InferRequest] = queue.SimpleQueue()
        for _ in range(self.lanes):
            self._requests.put(shared.create_infer_request())
        self._lone = core.compile_model(model, "CPU", settings | {"PERFORMANCE_HINT": "LATENCY"}).create_infer_request()
        self._lone_lock = threading.Lock()
        # OpenVINO's bindings set themselves up on first use, and deadlock if two threads get there together.
        _run(self._lone, np.zeros((1, *PATCH_SHAPE), np.uint8))

    def encode(self, patches: Patches, alone: bool = False) -> Vectors:
        if alone:
            with self._lone_lock:
                return _run(self._lone, patches)
        request = self._requests.get()
        try:
            return _run(request, patches)
        finally:
            self._requests.put(request)


def _run(request: ov.InferRequest, patches: Patches) -> Vectors:
    # Copied, because a tensor that shares an array's memory does not keep the array alive.
    request.get_input_tensor().data[...] = patches
    request.infer(share_outputs=True)
    return np.array(request.get_output_tensor().data, np.float32)
