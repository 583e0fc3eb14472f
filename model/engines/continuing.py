"""Chooses an engine for an output folder that already holds vectors, so that a cohort stays in one precision."""

import logging
from dataclasses import replace

from pathembed.model.engines import cpu
from pathembed.model.engines.agreement import Checked
from pathembed.model.engines.choose_engine import choose_engine
from pathembed.model.errors import ModelError
from pathembed.model.networks.weights import Weights
from pathembed.model.options import ModelOptions, Precision

log = logging.getLogger(__name__)


def choose_engine_to_continue(weights: Weights, options: ModelOptions, precision: Precision) -> Checked:
    """Return an engine in the precision that a folder was begun in, or what `auto` gives if that cannot run here."""
    usual = None
    if precision not in ("float32", "int8"):
        # A precision that is asked for by name has a looser bound, so `auto` gets the first chance to give it.
        usual = choose_engine(weights, options)
        if usual.engine.precision == precision:
            return usual
    try:
        if usual and not usual.gpus and not (precision == "bfloat16" and cpu.has_bfloat16()):
            raise ModelError("This CPU has no instructions for it.")
        checked = choose_engine(weights, replace(options, precision=precision))
    except ModelError as error:
        checked = usual or choose_engine(weights, options)
        log.warning(
            "The output was begun in %s, which cannot be used here, so the rest is embedded in %s. %s",
            *(precision, checked.engine.precision, error),
        )
    else:
        log.info("Continuing in %s, in which the output was begun. --precision chooses another", precision)
    return checked
