"""Which layers multiply in half precision: all, or else all but those that are to blame for a failed check."""

import logging
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from pathembed.model.arrays import at_size
from pathembed.model.engines.agreement import blame_patches, bound_for
from pathembed.model.graph.blame import blame
from pathembed.model.graph.multiplies import Layers, multiplies_of, multiply_adds
from pathembed.model.graph.node import Array, Node, in_order

log = logging.getLogger(__name__)

# Relative errors to aim for. The blame is an estimate, so it may take several.
_AIMS = (0.018, 0.012, 0.0075, 0.0055, 0.004, 0.0025)
_WORTHWHILE_SAVING = 0.15  # of the time. For less, `auto` gives up no accuracy
_COST_OF_A_VALUE = 40  # to read or write one, in multiply-adds; a rough figure


def narrow_layers(graph: Node, precision: str, is_named: bool) -> Iterator[Layers]:
    """Ever fewer layers, for the caller to try until one choice passes."""
    yield (narrow := frozenset(multiplies_of(graph)))
    if not (total := multiply_adds(narrow)):
        return
    log.info("Finding the layers that %s harms most", precision)
    side = next(each for each in in_order(graph) if each.op == "input").shape[1]
    try:
        errors = blame(graph, precision, at_size(blame_patches(), side))
    except Exception as error:  # such as an operation without a gradient; float32 may still serve
        log.warning("They cannot be found: %r", error)
        return
    for aim in (each for each in _AIMS if each < bound_for(precision, is_named).relative_error):
        fewer = _within(errors, aim**2)
        share = multiply_adds(fewer) / total
        if not fewer or (not is_named and _saving(fewer, errors.keys()) < _WORTHWHILE_SAVING):
            log.info("Too little of the model could run in %s: %.0f%% of its multiplies", precision, 100 * share)
            return
        if fewer != narrow:
            kept = len(errors) - len(fewer)
            log.info(
                "Keeping %d of %d layers in float32, %.0f%% of the multiplies", kept, len(errors), 100 - 100 * share
            )
            yield (narrow := fewer)


def _saving(narrow: Layers, layers: Collection[Node]) -> float:
    """Multiplies take half as long, and the rest no less. It is not timed, so that every start chooses alike."""
    values = sum(each.size + each.inputs[0].size for each in layers)
    return multiply_adds(narrow) / 2 / (multiply_adds(layers) + _COST_OF_A_VALUE * values)


def _within(errors: Mapping[Node, Array], budget: float) -> Layers:
    """Leaves out the layers with the most error for their work, until no patch's sum is over the budget."""
    narrow = {layer: error for layer, error in errors.items() if np.isfinite(error).all()}
    while narrow and (is_over := np.sum(list(narrow.values()), axis=0) > budget).any():
        del narrow[max(narrow, key=lambda layer: narrow[layer][is_over].sum() / multiply_adds([layer]))]
    return frozenset(narrow)
