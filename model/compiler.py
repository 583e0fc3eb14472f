"""Builds an OpenVINO engine for a network, in the best precision that agrees with TensorFlow."""

import logging

from model.agreement import check
from model.engine import Patches, Vectors
from model.errors import ModelError, NotCompilableError
from model.graph.translate import translate
from model.network import Network
from model.openvino_engine import OpenVinoEngine, cpu_has_bfloat16
from model.options import ModelOptions

log = logging.getLogger(__name__)


def compile_network(network: Network, options: ModelOptions, patches: Patches, reference: Vectors) -> OpenVinoEngine:
    precisions = _precisions(options)
    try:
        model = translate(network)
        for precision in precisions:
            engine = OpenVinoEngine(model, precision)
            agreement = check(engine, patches, reference)
            log.info("OpenVINO in %s against TensorFlow in float32: %s", precision, agreement)
            if agreement.suffices_for(precision):
                return engine
    except ModelError:
        raise
    except Exception as error:  # a graph unlike any we know must still be served, by TensorFlow
        raise NotCompilableError(f"its translation failed with {error!r}") from error
    raise NotCompilableError(f"in {precision} its vectors are too far from TensorFlow's ({agreement})")


def _precisions(options: ModelOptions) -> list[str]:
    if options.precision == "auto":
        return ["bfloat16", "float32"] if cpu_has_bfloat16() else ["float32"]
    if options.precision == "bfloat16" and not cpu_has_bfloat16():
        raise ModelError("This CPU has no bfloat16 instructions. Use --precision auto, float32 or int8.")
    return [options.precision]
