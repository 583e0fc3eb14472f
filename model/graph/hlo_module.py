"""Turns an HLO module into one flat graph: calls inlined, loops unrolled, tuples dissolved."""

from collections.abc import Sequence
from typing import Any

from pathembed.model.errors import NotCompilableError
from pathembed.model.graph import hlo_operations
from pathembed.model.graph.build import constant
from pathembed.model.graph.evaluate import REDUCTIONS
from pathembed.model.graph.node import Array, Node

# What cannot be translated is a value too. It is raised only if the output depends on it, which lets
# assertions and other side branches pass unread.
Value = Node | NotCompilableError | tuple["Value", ...]

_MAX_LOOP_TURNS = 256
_LOCAL_ID = 0xFFFFFFFF  # newer XLA keeps the computation's number in an instruction id's upper half
_ANNOTATIONS = {"Sharding", "shape_assertion", "LayoutConstraint", "annotate_device_placement"}


def read_module(module: Any, parameters: Sequence[Array]) -> Node:
    """The graph from one uint8 patch to its vector."""
    expected = [tuple(shape.dimensions) for shape in module.host_program_shape.parameters]
    arguments = [Node("input", (), expected[0], hlo_operations.UINT8), *map(constant, parameters)]
    if expected != [each.shape for each in arguments]:
        raise NotCompilableError("its HLO parameters are not its captured variables")
    result = _Reader(module).call(module.entry_computation_id, arguments)
    while isinstance(result, tuple):
        result = result[0]  # any others are variables that the function assigns to
    return _tensor(result)


class _Reader:
    def __init__(self, module: Any) -> None:
        self._computations = {each.id: each for each in module.computations}

    def call(self, computation_id: int, arguments: Sequence[Value]) -> Value:
        computation = self._computations[computation_id]
        values: dict[int, Value] = {}
        for instruction in computation.instructions:
            operands = [values[each & _LOCAL_ID] for each in instruction.operand_ids]
            try:
                is_parameter = instruction.opcode == "parameter"
                value = arguments[instruction.parameter_number] if is_parameter else self._read(instruction, operands)
            except NotCompilableError as error:
                value = error
            values[instruction.id & _LOCAL_ID] = value
        return values[computation.root_id & _LOCAL_ID]

    def _read(self, instruction: Any, operands: list[Value]) -> Value:
        called = instruction.called_computation_ids
        match instruction.opcode:
            case "tuple":
                return tuple(operands)
            case "get-tuple-element":
                return operands[0][instruction.tuple_index] if isinstance(operands[0], tuple) else operands[0]
            case "copy" | "opt-barrier":
                return operands[0]
            case "custom-call" if instruction.custom_call_target in _ANNOTATIONS:
                return operands[0]
            case "call":
                return self.call(called[0], operands)
            case "conditional":
                choice = _known(operands[0], "a branch")
                branch = int(not choice) if isinstance(choice, bool) else choice
                branch = branch if 0 <= branch < len(called) else len(called) - 1
                return self.call(called[branch], [operands[1 + branch]])
            case "while":
                return self._unroll(called[0], called[1], operands[0])
            case "reduce" | "reduce-window":
                return hlo_operations.reduction(instruction, self._reducer(called[0]), *map(_tensor, operands))
            case _:
                return hlo_operations.translate(instruction, [_tensor(each) for each in operands])

    def _unroll(self, body: int, condition: int, state: Value) -> Value:
        for _ in range(_MAX_LOOP_TURNS):
            if not _known(self.call(condition, [state]), "a loop"):
                return state
            state = self.call(body, [state])
        raise NotCompilableError(f"it has a loop of more than {_MAX_LOOP_TURNS} turns")

    def _reducer(self, computation_id: int) -> str:
        opcodes = [each.opcode for each in self._computations[computation_id].instructions]
        work = [each for each in opcodes if each != "parameter"]
        if len(opcodes) != 3 or work[0] not in REDUCTIONS:
            raise NotCompilableError(f"it has a reduction by {', '.join(work)}, which is not handled")
        return str(work[0])


def _tensor(value: Value) -> Node:
    if isinstance(value, NotCompilableError):
        raise value
    if isinstance(value, tuple):
        raise NotCompilableError("it has an operation on a tuple that is not handled")
    return value


def _known(value: Value, what: str) -> int:
    if not _tensor(value).is_constant:
        raise NotCompilableError(f"it has {what} that depends on the pixels")
    known: int = _tensor(value).value.item()
    return known
