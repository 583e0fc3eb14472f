"""Builds an OpenVINO engine for a network, in the best precision that agrees with TensorFlow."""

import logging
from collections.abc import Callable, Iterator

import openvino as ov

from pathembed.model.arrays import Patches, Vectors, at_size
from pathembed.model.engines import cpu
from pathembed.model.engines.agreement import Checked, bound_for, calibration_patches, check
from pathembed.model.engines.int8 import quantized_models
from pathembed.model.engines.mixed_precision import narrow_layers
from pathembed.model.engines.openvino_engine import OpenVinoEngine
from pathembed.model.errors import ModelError, NotCompilableError
from pathembed.model.graph.node import Node
from pathembed.model.graph.openvino_model import MappedModel
from pathembed.model.graph.to_openvino import Dialect, to_openvino
from pathembed.model.graph.translate import translate
from pathembed.model.networks.network import Network
from pathembed.model.options import ModelOptions
from pathembed.model.scratch_arrays import give_back_free_pages

log = logging.getLogger(__name__)

# int8 is refused below 0.99, and worth another try below this: tissue unlike the check's will fare worse.
_COMFORTABLE_COSINE = 0.995


def compile_for_openvino(
    network: Network,
    options: ModelOptions,
    patches: Patches,
    reference: Vectors,
    before_compiling: Callable[[ov.Model], None] = lambda model: None,
) -> tuple[Checked, ov.Model]:
    if options.precision == "bfloat16" and not cpu.has_bfloat16():
        raise ModelError("This CPU has no bfloat16 instructions. Use --precision auto, float32 or int8.")
    try:
        for model, precision in _candidates(translate(network), options):
            before_compiling(model)
            checked = _checked(model, precision, patches, reference)
            agreement = checked.agreement
            suffices = agreement.meets(bound_for(precision, options.precision != "auto"))
            if suffices and agreement.cosine >= _COMFORTABLE_COSINE:
                return checked, model
            del checked  # before the next one is made
            give_back_free_pages()
        if suffices:
            return _checked(model, precision, patches, reference), model
    except ModelError:
        raise
    except Exception as error:  # a graph unlike any we know must still be served, by TensorFlow
        raise NotCompilableError(f"its translation failed with {error!r}") from error
    remedy = "; --calibration with images like your own may help" if precision == "int8" else ""
    raise NotCompilableError(f"in {precision} its vectors are too far from TensorFlow's ({agreement}){remedy}")


def _checked(model: ov.Model, precision: str, patches: Patches, reference: Vectors) -> Checked:
    give_back_free_pages()
    engine = OpenVinoEngine(model, precision)
    agreement = check(engine, patches, reference)
    log.info("OpenVINO in %s against TensorFlow in float32: %s", precision, agreement)
    return Checked(engine, agreement)


def _candidates(graph: Node, options: ModelOptions) -> Iterator[tuple[ov.Model, str]]:
    if options.precision == "int8":
        plain = cpu.is_x86_without_vnni()
        model = to_openvino(graph, Dialect(gelu_apart=plain, linear_as_convolution=plain))
        calibration = at_size(calibration_patches(options.calibration), model.input().shape[1])
        yield from ((MappedModel(each, model.shared), "int8") for each in quantized_models(model, calibration))
    if options.precision in ("auto", "bfloat16") and cpu.has_bfloat16():
        for narrow in narrow_layers(graph, "bfloat16", options.precision != "auto"):
            yield to_openvino(graph, Dialect(gelu_apart=True), narrow), "bfloat16"
    if options.precision in ("auto", "float32"):
        yield to_openvino(graph, Dialect(gelu_apart=True)), "float32"
