"""Asks TensorFlow for a network as a static HLO module.

OpenVINO's own converter fails on jax2tf exports, which hide the network in XLA operations. Every kind of
export lowers to the same few dozen HLO opcodes.
"""

from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.compiler.xla.service import hlo_pb2

from pathembed.model.errors import NotCompilableError
from pathembed.model.graph.node import Array
from pathembed.model.networks.network import Network


def export_hlo(network: Network) -> tuple[Any, list[Array]]:
    """The HloModuleProto for one uint8 patch, and the values of its parameters after the first."""
    try:
        with tf.device(network.device):
            function, patch = network.function(compiled=True), tf.zeros([1, *network.patch_shape], tf.uint8)
            serialized = function.experimental_get_compiler_ir(patch)(stage="hlo_serialized")
    except (ValueError, tf.errors.OpError) as error:
        raise NotCompilableError(f"XLA cannot lower it: {str(error).strip().splitlines()[0]}") from error
    concrete = function.get_concrete_function(patch)
    variables = {id(variable.handle): variable for variable in concrete.variables}
    captured = [variables.get(id(tensor), tensor) for tensor in concrete.captured_inputs]
    if any(each.dtype == tf.resource for each in captured):
        raise NotCompilableError("it holds a resource that is not a variable")
    values = [np.asarray(tf.convert_to_tensor(each)) for each in captured]  # views, where numpy() would copy
    return hlo_pb2.HloModuleProto.FromString(serialized), values
