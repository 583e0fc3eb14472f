"""How fast an encoder is on this machine, in each precision that can run here."""

import itertools
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pathembed.model.arrays import Patches, Vectors, at_size
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import Encoder, ModelInfo
from pathembed.model.engines import cpu
from pathembed.model.engines.agreement import Agreement
from pathembed.model.engines.choose_engine import choose_engine
from pathembed.model.errors import ModelError
from pathembed.model.networks.weights import Weights
from pathembed.model.options import ModelOptions, Precision

_RATE_SECONDS, _LATENCY_SECONDS = 3.0, 1.0


@dataclass(frozen=True)
class Speed:
    info: ModelInfo
    gpus: tuple[str, ...]
    agreement: Agreement  # on the tissue of the start-up check
    rate: float  # patches a second
    latency: float  # seconds for a lone patch
    vectors: Vectors  # of the patches given


def measure_precisions(weights: Weights, options: ModelOptions, patches: Patches) -> dict[str, Speed | ModelError]:
    """By precision. The first is what the options give; if they name none, the others follow."""
    patches = at_size(patches, weights.input_size)
    first = _measure(weights, options, patches)
    results: dict[str, Speed | ModelError] = {first.info.precision: first}
    for precision in _precisions(first) if options.precision == "auto" else []:
        try:
            if precision not in results:
                results[precision] = speed = _measure(weights, replace(options, precision=precision), patches)
                if speed.gpus != first.gpus:
                    raise ModelError("It did not run on the same GPUs; the log says why.")
        except ModelError as error:
            results[precision] = error
    return results


def _precisions(first: Speed) -> list[Precision]:
    if first.info.engine == "tensorflow":
        return ["float32", "tf32", "float16", "bfloat16"] if first.gpus else ["float32", "float16", "bfloat16"]
    return ["float32", "bfloat16", "int8"] if cpu.has_bfloat16() else ["float32", "int8"]


def _measure(weights: Weights, options: ModelOptions, patches: Patches) -> Speed:
    checked = choose_engine(weights, options)
    with Encoder(checked, weights.name, weights.sha256) as encoder:
        vectors = np.concatenate(list(encoder.stream([patches])))  # which warms it up as well
        chunk = [patches[index % len(patches)] for index in range(checked.engine.lanes * checked.engine.batch_size)]
        began = time.perf_counter()
        count = sum(map(len, encoder.stream((chunk for _ in _for(_RATE_SECONDS)), Caller(background=True))))
        rate = count / (time.perf_counter() - began)
        latency = statistics.median(_seconds(encoder, patches[:1]) for _ in _for(_LATENCY_SECONDS))
    return Speed(encoder.info, checked.gpus, checked.agreement.tissue, rate, latency, vectors)


def _for(seconds: float) -> Iterator[int]:
    end = time.perf_counter() + seconds
    return itertools.takewhile(lambda turn: turn < 3 or time.perf_counter() < end, itertools.count())


def _seconds(encoder: Encoder, patches: Patches) -> float:
    began = time.perf_counter()
    list(encoder.stream([patches]))
    return time.perf_counter() - began
