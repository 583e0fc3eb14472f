"""Which layers multiply in a narrow type: nearly all, or else all but those that are to blame for a failed check."""

import itertools
import logging
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from pathembed.model.arrays import at_size
from pathembed.model.engines.agreement import INT8_AIM, CheckResult, bound_for
from pathembed.model.engines.trial_patches import blame_patches
from pathembed.model.graph.blame import Approximation, blame, in_half_precision, in_int8
from pathembed.model.graph.centre_keys import centre_keys
from pathembed.model.graph.multiplies import Layers, multiplies_of, multiply_adds
from pathembed.model.graph.node import Array, Node, input_side
from pathembed.model.graph.quantize import Int8Layer, can_quantize, is_second_of_mlp
from pathembed.model.synthetic_tissue import draw_patches

log = logging.getLogger(__name__)

# The shares of the allowed squared error to aim for. The blame is an estimate, so it may take several.
_AIMS = (0.9, 0.65, 0.45, 0.3, 0.15, 0.05)
_NEGLIGIBLE_SHARE = 0.03  # of the multiplies
_SMALL_SHARE = 0.1
_LEAST_INT8_SHARE = 0.5  # of the multiplies that could be in int8
_WORTHWHILE_SAVING = 0.15  # of the time. For less, `auto` gives up no accuracy
_COST_OF_A_VALUE = 40  # to read or write one, in multiply-adds; a rough figure


def ready_for_rounding(graph: Node) -> Node:
    """Return an equivalent graph that loses less to half precision."""
    return centre_keys(graph, at_size(draw_patches(2, first_seed=400), input_side(graph)))


def half_precision_layers(graph: Node, precision: str, is_named: bool) -> Iterator[Layers]:
    """Yield ever fewer layers to run in float16 or bfloat16, for the caller to try until one choice passes."""
    all_layers = multiplies_of(graph)
    first_choice = frozenset(all_layers)
    if precision == "bfloat16":
        first_choice -= _cheap_and_sensitive(all_layers)
    yield first_choice
    bound = bound_for(precision, is_named)
    for fewer in _ever_fewer(graph, first_choice, in_half_precision(precision), precision, bound):
        if not is_named and _saving(fewer, all_layers) < _WORTHWHILE_SAVING:
            log.info("Too little of the model could run in %s", precision)
            return
        _report(fewer, all_layers)
        yield fewer


def layers_to_quantize(graph: Node) -> list[Node]:
    """Return the layers that int8 speeds up, less the early ones whose errors all later layers would magnify."""
    layers = multiplies_of(graph)
    left_wide = {*layers[:1], *_rest_of_first_block(layers)}  # The first layer reads the pixels.
    return [layer for layer in layers if can_quantize(layer) and layer not in left_wide]


def _rest_of_first_block(layers: list[Node]) -> list[Node]:
    """Return a transformer's layers from its first attention to the end of its first MLP, if they are a small part.

    In DINOv2-small they cause half of the worst error on tissue, and nine tenths of that on glass.
    """
    chosen = []
    for layer in itertools.dropwhile(lambda layer: layer.op != "attention", layers):
        chosen.append(layer)
        if is_second_of_mlp(layer):
            break
    return chosen if multiply_adds(chosen) < _SMALL_SHARE * multiply_adds(layers) else []


def int8_layers(graph: Node, quantized: Mapping[Node, Int8Layer]) -> Iterator[Layers]:
    """Yield ever fewer layers to run in int8, for the caller to try until one choice is accurate enough."""
    first_choice = frozenset(quantized)
    yield first_choice
    for fewer in _ever_fewer(graph, first_choice, in_int8(quantized), "int8", INT8_AIM):
        if multiply_adds(fewer) < _LEAST_INT8_SHARE * multiply_adds(first_choice):
            return
        _report(fewer, first_choice)
        yield fewer


def _cheap_and_sensitive(layers: list[Node]) -> Layers:
    """Return the layer that reads the pixels and those that see only the class token, if they are little of the work.

    Their roundings are not averaged over many tokens that differ, so they cause much of the error.
    """
    single_row = [layer for layer in layers if layer.op == "linear" and layer.size == layer.shape[-1]]
    chosen = frozenset([*layers[:1], *single_row])
    return chosen if multiply_adds(chosen) < _NEGLIGIBLE_SHARE * multiply_adds(layers) else frozenset()


def _ever_fewer(
    graph: Node, layers: Layers, approximation: Approximation, precision: str, bound: CheckResult
) -> Iterator[Layers]:
    if not layers:
        return
    log.info("Finding the layers that %s harms most", precision)
    trial = blame_patches(input_side(graph))
    try:
        errors = blame(graph, layers, approximation, trial.patches)
    except Exception as error:  # such as an operation without a gradient; float32 may still serve
        log.warning("They cannot be found: %r", error)
        return
    allowed_error = 2 * (1 - np.where(trial.is_tissue, bound.tissue.cosine, bound.extremes.cosine))  # squared
    for aim in _AIMS:
        fewer = _within(errors, aim * allowed_error)
        if not fewer:
            return
        if fewer != layers:
            layers = fewer
            yield fewer


def _within(errors: Mapping[Node, Array], budgets: Array) -> Layers:
    """Leave out the layers with the most error for their work, until no patch's sum is over its budget."""
    shares = {layer: error / budgets for layer, error in errors.items() if np.isfinite(error).all()}
    while shares and (is_over := np.sum(list(shares.values()), axis=0) > 1).any():
        del shares[max(shares, key=lambda layer: shares[layer][is_over].sum() / multiply_adds([layer]))]
    return frozenset(shares)


def _saving(narrow: Layers, layers: Collection[Node]) -> float:
    """Multiplies take half as long, and the rest no less. It is not timed, so that every start chooses alike."""
    values = sum(layer.size + layer.inputs[0].size for layer in layers)
    return multiply_adds(narrow) / 2 / (multiply_adds(layers) + _COST_OF_A_VALUE * values)


def _report(narrow: Layers, layers: Collection[Node]) -> None:
    share = 1 - multiply_adds(narrow) / multiply_adds(layers)
    kept = len(layers) - len(narrow)
    log.info("Keeping %d of %d layers wider, %.0f%% of the multiplies", kept, len(layers), 100 * share)
