"""The engine for a CPU."""

import queue

import numpy as np
import openvino as ov

from model.engine import Patches, Vectors

_TYPE_HINTS = {"float32": "f32", "bfloat16": "bf16"}


def cpu_has_bfloat16() -> bool:
    return "BF16" in ov.Core().get_property("CPU", "OPTIMIZATION_CAPABILITIES")


class OpenVinoEngine:
    """Under load each core runs a patch of its own, which keeps its activations in that core's cache."""

    name = "openvino"
    batch_size = 1

    def __init__(self, model: ov.Model, precision: str) -> None:
        self.precision = precision
        self.dimensions: int = model.output().shape[1]
        core, settings = ov.Core(), {"INFERENCE_PRECISION_HINT": _TYPE_HINTS[precision]}
        loaded = core.compile_model(model, "CPU", settings | {"PERFORMANCE_HINT": "THROUGHPUT"})
        self.lanes: int = loaded.get_property("OPTIMAL_NUMBER_OF_INFER_REQUESTS")
        self._requests: queue.SimpleQueue[ov.InferRequest] = queue.SimpleQueue()
        for _ in range(self.lanes):
            self._requests.put(loaded.create_infer_request())

    def encode(self, patches: Patches, alone: bool = False) -> Vectors:
        request = self._requests.get()
        try:
            return np.asarray(request.infer([patches], share_inputs=True)[0], np.float32)
        finally:
            self._requests.put(request)
