"""Builds an OpenVINO engine for a network, in the best precision that agrees with TensorFlow."""

import logging
from collections.abc import Callable, Iterator

import openvino as ov

from pathembed.model.arrays import Patches
from pathembed.model.engines import cpu
from pathembed.model.engines.agreement import INT8_AIM, Checked, Reference, bound_for, check
from pathembed.model.engines.mixed_precision import (
    half_precision_layers,
    int8_layers,
    layers_to_quantize,
    ready_for_rounding,
)
from pathembed.model.engines.openvino_engine import OpenVinoEngine
from pathembed.model.engines.trial_patches import calibration_patches
from pathembed.model.errors import ModelError, NotCompilableError
from pathembed.model.graph.node import Node, input_side
from pathembed.model.graph.quantize import quantize
from pathembed.model.graph.to_openvino import GELUS, Dialect, to_openvino
from pathembed.model.graph.translate import translate
from pathembed.model.networks.network import Network
from pathembed.model.options import ModelOptions
from pathembed.model.scratch_arrays import give_back_free_pages

log = logging.getLogger(__name__)


def compile_for_openvino(
    network: Network,
    options: ModelOptions,
    reference: Reference,
    before_compiling: Callable[[ov.Model], None] = lambda model: None,
) -> tuple[Checked, ov.Model]:
    """Return the first engine that passes the check, and its model.

    Raises:
        NotCompilableError: The network cannot be translated, or no engine agrees with it.
        ModelError: The precision cannot run on this CPU, or does not apply to this network.
    """
    if options.precision == "bfloat16" and not cpu.has_bfloat16():
        raise ModelError("This CPU has no bfloat16 instructions. Use --precision auto, float32 or int8.")
    try:
        for model, precision in _candidates(translate(network), options):
            before_compiling(model)
            checked = _checked(model, precision, reference)
            agreement, bound = checked.agreement, bound_for(precision, options.precision != "auto")
            if agreement.meets(INT8_AIM if precision == "int8" else bound):
                return checked, model
            del checked  # before the next one is made
            give_back_free_pages()
        if agreement.meets(bound):
            log.warning("int8 suits this model badly: on real tissue, expect cosines below 0.998 to its float32")
            return _checked(model, precision, reference), model
    except ModelError:
        raise
    except Exception as error:  # a graph unlike any we know must still be served, by TensorFlow
        raise NotCompilableError(f"its translation failed with {error!r}") from error
    remedy = "; --calibration with images like your own may help" if precision == "int8" else ""
    raise NotCompilableError(f"in {precision} its vectors are too far from TensorFlow's ({agreement}){remedy}")


def _float_dialect() -> Dialect:
    """With AVX-512, only GELU's tanh form is faster apart."""
    return Dialect(activations_apart=("gelu-tanh",) if cpu.has_avx512() else GELUS)


def int8_dialect() -> Dialect:
    """Return the way of writing int8 layers that is fastest on this CPU."""
    has_only_avx2 = cpu.is_x86_without_vnni() and not cpu.has_avx512()
    return Dialect(activations_apart=GELUS if has_only_avx2 else (), int8_as_convolution=has_only_avx2)


def _checked(model: ov.Model, precision: str, reference: Reference) -> Checked:
    give_back_free_pages()
    engine = OpenVinoEngine(model, precision)
    agreement = check(engine, reference)
    log.info("OpenVINO in %s against TensorFlow in float32: %s", precision, agreement)
    return Checked(engine, agreement)


def _candidates(graph: Node, options: ModelOptions) -> Iterator[tuple[ov.Model, str]]:
    if options.precision == "int8":
        for model in _int8_models(graph, options.calibration):
            yield model, "int8"
    if options.precision in ("auto", "bfloat16") and cpu.has_bfloat16():
        prepared = ready_for_rounding(graph)
        for layers in half_precision_layers(prepared, "bfloat16", options.precision != "auto"):
            yield to_openvino(prepared, _float_dialect(), layers), "bfloat16"
    if options.precision in ("auto", "float32"):
        yield to_openvino(graph, _float_dialect()), "float32"


def _int8_models(graph: Node, own_patches: Patches | None) -> Iterator[ov.Model]:
    if cpu.has_bfloat16():  # in which attention then runs
        graph = ready_for_rounding(graph)
    layers = layers_to_quantize(graph)
    if not layers:
        raise ModelError("This model has no layers that int8 could speed up. Use --precision auto.")
    patches = calibration_patches(input_side(graph), own_patches)
    log.info("Quantizing %d layers on %d patches", len(layers), len(patches))
    quantized = quantize(graph, layers, patches, may_saturate=cpu.is_x86_without_vnni())
    for chosen in int8_layers(graph, quantized):
        yield to_openvino(graph, int8_dialect(), quantized={layer: quantized[layer] for layer in chosen})
