"""The graph's one data type, and ways to walk it."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, ...]
Array = NDArray[Any]


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A tensor of static shape, and the operation that makes it.

    Elementwise operations have HLO's names and inputs of equal rank, broadcast as in NumPy. The others:

    input, constant
    reshape, broadcast   to the node's shape, from the same rank in the case of broadcast
    transpose            order
    slice                spans: (start, stop, step) for each axis
    take                 indices into the flattened input, as a second input
    concatenate          axis
    pad                  widths: (before, after) for each axis; the value is a second input
    reduce               kind, axes; reduced axes stay, with size 1
    matmul               [...,M,K] x [...,K,N]
    linear               inputs x [...,K], constant weights [N,K] and constant bias [N]
    convolution, pool    channels first; strides, padding, and dilations and groups, or kind and window
    softmax, normalize   axis; normalize has epsilon, and gives zero mean and unit variance
    activation           kind
    attention            softmax(query x key^T) x value, on [...,tokens,features]
    """

    op: str
    inputs: tuple[Node, ...]
    shape: Shape
    dtype: np.dtype[Any]
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def rank(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    @property
    def value(self) -> Array:
        value: Array = self.attrs["value"]
        return value

    def __repr__(self) -> str:
        return f"<{self.op} {self.dtype}{list(self.shape)}>"


def in_order(output: Node) -> list[Node]:
    """Every node that the output needs, each after its inputs."""
    ordered: dict[Node, None] = {}
    stack = [output]
    while stack:
        if waiting := [each for each in stack[-1].inputs if each not in ordered]:
            stack.extend(waiting)
        else:
            ordered[stack.pop()] = None
    return list(ordered)


def users_of(output: Node) -> defaultdict[Node, list[Node]]:
    users = defaultdict(list)
    for node in in_order(output):
        for each in dict.fromkeys(node.inputs):
            users[each].append(node)
    return users


def input_side(output: Node) -> int:
    """Return the side in pixels of the patches that the graph takes."""
    return next(node for node in in_order(output) if node.op == "input").shape[1]
