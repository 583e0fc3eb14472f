"""Rates that are compared in short turns, in alternation, so that a machine's changing speed hits both alike."""

import time
from collections.abc import Callable, Sequence

import numpy as np

from pathembed.model.batch_order import Caller
from pathembed.model.encoder import Encoder
from pathembed.model.synthetic_tissue import draw_patches
from pathembed.pathology.patches import embed_pixels

_TURNS = 3


def ratio(ours: Sequence[float], theirs: Sequence[float], form: str = "{:.2f}x") -> str:
    """The median of the turns' ratios, and their range."""
    median, least, most = map(form.format, np.quantile(np.divide(ours, theirs), [0.5, 0, 1]))
    return f"{median} (turns from {least} to {most})"


def share_of_bare_rate(encoder: Encoder, work: Callable[[int], int]) -> str:
    """Against the encoder fed from memory before and after. `work` takes a turn's number, and gives its patches."""
    patches = np.repeat(draw_patches(4), 32, axis=0)

    def bare_rate() -> float:
        began = time.perf_counter()
        return len(embed_pixels(encoder, patches, Caller())) / (time.perf_counter() - began)

    rates, bare = [], [bare_rate()]
    for turn in range(_TURNS):
        began = time.perf_counter()
        count = work(turn)
        rates.append(count / (time.perf_counter() - began))
        bare.append(bare_rate())
    share = ratio(rates, np.add(bare[:-1], bare[1:]) / 2, "{:.0%}")
    return f"{count} patches at {share} of the encoder's own rate"
