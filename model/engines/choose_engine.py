"""Where a model runs: on the GPUs that work, else in OpenVINO, else in TensorFlow on the CPU."""

import functools
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from pathembed.model.engines import cpu
from pathembed.model.engines.agreement import Checked, Reference
from pathembed.model.engines.cache import ModelCache
from pathembed.model.engines.trial_patches import TrialPatches, check_patches
from pathembed.model.errors import GpuError, ModelError, NotCompilableError
from pathembed.model.networks.quiet_tensorflow import start_tensorflow
from pathembed.model.networks.weights import Weights
from pathembed.model.options import DEFAULT_MODEL, ModelOptions
from pathembed.model.scratch_arrays import releasing_pages

if TYPE_CHECKING:
    from pathembed.model.engines.gpus import Gpu
    from pathembed.model.networks.network import Network

log = logging.getLogger(__name__)


@releasing_pages()
def choose_engine(weights: Weights, options: ModelOptions) -> Checked:
    if options.model == DEFAULT_MODEL and options.precision == "auto":
        # Its error in half precision is spread over all layers, and programs rely on its vectors staying as they are.
        options = replace(options, precision="float32")
    patches, cache = check_patches(weights.input_size, options.calibration), ModelCache(weights.sha256, options)
    from_cache = functools.cache(lambda: None if options.needs_tensorflow else cache.load(patches))
    surely_cpu = options.needs_openvino or options.device == "cpu" or not (options.needs_gpu or cpu.may_have_gpu())
    if surely_cpu and (cached := from_cache()):
        return cached

    start_tensorflow(cpu.may_have_gpu())  # which takes seconds, and which the modules below import
    from pathembed.model.engines.gpus import open_gpus, report_failure
    from pathembed.model.engines.openvino_compiler import compile_for_openvino
    from pathembed.model.engines.tensorflow_compiler import compile_for_tensorflow

    if not (gpus := open_gpus(options)) and (cached := from_cache()):
        return cached
    network, reference = _load(weights, gpus, patches)
    while gpus:
        try:
            return compile_for_tensorflow(network, options.precision, gpus, reference)
        except GpuError as error:
            report_failure(error.number, str(error), options)
            gpus = [each for each in gpus if each.number != error.number]
    if cached := from_cache():
        return cached
    if not options.needs_tensorflow:
        try:
            with cache.new_entry() as entry:
                checked, _ = compile_for_openvino(network, options, reference, entry.write)
                entry.keep(checked, reference)
            return checked
        except NotCompilableError as error:
            problem = f"OpenVINO cannot serve the model {weights.name}: {error}."
            if options.needs_openvino or options.precision == "bfloat16":
                raise ModelError(f"{problem} Leave --engine and --precision at auto.") from error
            log.warning("%s TensorFlow serves it instead, more slowly.", problem)
    return compile_for_tensorflow(network, options.precision, [], reference)


def _load(weights: Weights, gpus: Sequence[Gpu], trial: TrialPatches) -> tuple[Network, Reference]:
    """On the CPU, so that no GPU is checked against itself; unless JAX exported the model for CUDA alone."""
    from pathembed.model.networks.network import Network

    network = Network(weights)
    try:
        return network, Reference(trial, network.reference(trial.patches))
    except ModelError:
        if not gpus:
            raise
    network = network.on(gpus[0].device)
    return network, Reference(trial, network.reference(trial.patches))
