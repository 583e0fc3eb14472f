"""An OpenVINO model whose large constants are in files, not in copies of its own."""

from collections.abc import Sequence
from typing import Any

import ml_dtypes
import numpy as np
import openvino as ov
import openvino.opset13 as ops

from pathembed.model.graph.node import Array, Node
from pathembed.model.scratch_arrays import LARGE_BYTES, Scratch


class MappedModel(ov.Model):  # type: ignore[misc]
    """OpenVINO does not keep the arrays alive whose memory it shares. Whoever compiles or clones this must keep it."""

    def __init__(self, model: ov.Model, shared: Sequence[Array]) -> None:
        super().__init__(model)
        self.shared = shared


class Constants(Scratch):
    """Makes each constant once, in each type that it is needed in."""

    def __init__(self) -> None:
        super().__init__()
        self.shared: list[Array] = []
        self._made: dict[tuple[Node, bool], Any] = {}

    def of(self, node: Node, in_bfloat16: bool) -> Any:
        if (node, in_bfloat16) not in self._made:
            self._made[node, in_bfloat16] = self._make(node.value, in_bfloat16)
        return self._made[node, in_bfloat16]

    def _make(self, value: Array, in_bfloat16: bool) -> Any:
        kind = ov.Type.bf16 if in_bfloat16 else ov.Type(value.dtype)
        if value.nbytes < LARGE_BYTES:
            return typed(ops.constant(np.array(value, order="C")), kind)
        self.shared.append(self.keep(value.astype(ml_dtypes.bfloat16).view(np.uint16) if in_bfloat16 else value))
        return ov.op.Constant(ov.Tensor(self.shared[-1], ov.Shape(value.shape), kind), shared_memory=True)


def weight_bytes(model: ov.Model) -> int:
    return sum(each.get_byte_size() for each in model.get_ops() if isinstance(each, ov.op.Constant))


def typed(x: Any, wanted: ov.Type) -> Any:
    if x.get_element_type() == wanted:
        return x
    # OpenVINO does not round a constant to the nearest, and errs by half as much again.
    if isinstance(x, ov.op.Constant):
        x = ops.constant(x.data.astype(ml_dtypes.bfloat16).astype(np.float32))
    return ops.convert(x, wanted)
