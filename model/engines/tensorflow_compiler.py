"""Builds a TensorFlow engine for a network, in the first precision that agrees on every device that works."""

import gc
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from pathembed.model.engines.agreement import Checked, CheckResult, Reference, bound_for, worst
from pathembed.model.engines.gpus import Gpu, precisions_of
from pathembed.model.engines.mixed_precision import half_precision_layers, ready_for_rounding
from pathembed.model.engines.tensorflow_engine import Replica, TensorFlowEngine
from pathembed.model.errors import GpuError, ModelError, NotCompilableError
from pathembed.model.graph.node import Node
from pathembed.model.graph.to_tensorflow import to_tensorflow
from pathembed.model.graph.translate import translate
from pathembed.model.networks.network import Network
from pathembed.model.networks.quiet_tensorflow import start_float16
from pathembed.model.options import Precision

log = logging.getLogger(__name__)

_MakeFunction = Callable[[str], Any]  # from a device's name to a tf.function with its weights there


class _DisagreementError(Exception):
    pass


def compile_for_tensorflow(network: Network, asked: Precision, gpus: Sequence[Gpu], reference: Reference) -> Checked:
    """On the CPU if there are no `gpus`. Raises GpuError for one that is the cause of the failure."""
    usable = precisions_of(gpus) if gpus else ["float32"]
    if asked == "tf32" and asked not in usable:
        raise ModelError("tf32 needs GPUs of compute capability 8.0 or more. Use --precision auto.")
    if gpus and asked not in (*usable, "auto"):
        log.warning("Not every GPU here has tensor cores for %s, so --precision auto may be faster", asked)

    for precision, make_function in _candidates(network, usable if asked == "auto" else [asked], asked, bool(gpus)):
        if gpus:  # XLA reads this as it compiles, and would otherwise use TF32 for what we call float32
            tf.config.experimental.enable_tensor_float_32_execution(precision == "tf32")
        replicas, agreements, bound = [], [], bound_for(precision, asked != "auto")
        try:
            for gpu in [*gpus] if gpus else (None,):
                replicas.append(Replica(gpu, make_function, network.patches_at_once))
                agreements.append(_check(replicas[-1], reference, bound))
        except Exception as error:  # a graph unlike any we know must still be served, as it was saved
            disagrees, cause = isinstance(error, _DisagreementError), _cause_of(error)
            # A narrow type that the first device already disagrees in says nothing against that device.
            is_devices_fault = isinstance(error, tf.errors.OpError) or precision == "float32" or len(agreements) > 0
            log.info("TensorFlow in %s on %s is not used: %s", precision, gpu or "the CPU", cause)
        else:
            agreement, devices = worst(agreements), ", ".join(f"{each} {each.sizes}" for each in replicas)
            log.info("TensorFlow in %s on %s against the model as saved: %s", precision, devices, agreement)
            engine = TensorFlowEngine(replicas, precision, network, reference.patches[:1])
            return Checked(engine, agreement, tuple(map(str, gpus)))
        del replicas
        gc.collect()  # or their weights stay on the devices

    if gpu and is_devices_fault:
        raise GpuError(gpu.number, cause)
    if disagrees and precision == "float32":
        raise ModelError(
            f"The model {network.name} gives a patch different vectors on different runs: {cause}. "
            "Export it for inference, without dropout or statistics over the batch."
        )
    remedy = " Use --precision auto." * (precision != "float32")
    raise ModelError(f"The model {network.name} cannot be served in {precision}: {cause}.{remedy}")


def _candidates(
    network: Network, precisions: Sequence[str], asked: Precision, on_gpu: bool
) -> Iterator[tuple[str, _MakeFunction]]:
    try:
        if on_gpu or precisions != ["float32"]:
            yield from _from_graph(translate(network), precisions, asked != "auto")
    except NotCompilableError as error:
        if "float32" not in precisions:
            raise ModelError(
                f"The model {network.name} cannot run in {asked}: {error}. Use --precision auto."
            ) from error
        log.warning("The model %s cannot be translated: %s. It runs as it was saved, in float32.", network.name, error)
    if "float32" in precisions:
        if on_gpu:
            yield "float32", lambda device: network.on(device).function(compiled=True)
        yield "float32", lambda device: network.on(device).function(compiled=False)


def _from_graph(graph: Node, precisions: Sequence[str], is_named: bool) -> Iterator[tuple[str, _MakeFunction]]:
    def maker(*arguments: Any) -> _MakeFunction:
        return lambda device: to_tensorflow(*arguments)

    if "float16" in precisions:
        start_float16()
    prepared = graph if precisions == ["float32"] else ready_for_rounding(graph)
    for precision in precisions:
        if precision in ("float16", "bfloat16"):
            for layers in half_precision_layers(prepared, precision, is_named):
                yield precision, maker(prepared, layers, precision)
        else:
            yield precision, maker(prepared if precision == "tf32" else graph)


def _check(replica: Replica, reference: Reference, bound: CheckResult) -> CheckResult:
    """Every row of every batch size, since XLA compiles other kernels for each."""
    patches, results = reference.patches, list[CheckResult]()
    for size in (size for size in replica.sizes if size in replica.sizes):  # they may shrink meanwhile
        batches = np.arange(-(-len(patches) // size) * size).reshape(-1, size) % len(patches)
        try:
            results += [reference.judge(replica.encode(patches[rows]), rows) for rows in batches]
        except tf.errors.OpError as error:  # XLA's tuning reports a lack of memory as several kinds of error
            if size == replica.sizes[0]:
                raise
            replica.shrink_below(size, f"fail ({_cause_of(error)})")
        agreement = worst(results)
        if not agreement.meets(bound):
            is_finite = np.isfinite(agreement.tissue.relative_error + agreement.extremes.relative_error)
            raise _DisagreementError(f"batches of {size} " + (f"have {agreement}" if is_finite else "overflow"))
    replica.checked_sizes = replica.sizes
    return agreement


def _cause_of(error: Exception) -> str:
    return str(getattr(error, "message", error)).strip().rstrip(".")[:500]
