"""Loads a model on the best engine that gives faithful vectors, behind the batcher."""

import logging
import threading
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import Self

from pathembed.model import threads
from pathembed.model.arrays import Chunk, Vectors
from pathembed.model.batch_order import Caller
from pathembed.model.batcher import Batcher
from pathembed.model.engines.agreement import Checked, bound_for
from pathembed.model.networks.locations import remember_location
from pathembed.model.networks.weights import open_weights
from pathembed.model.options import DEFAULT_MODEL, ModelOptions

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ModelInfo:
    """What made a vector. Every reply and file carries it."""

    model: str
    model_sha256: str
    dimensions: int
    engine: str
    precision: str


class Encoder:
    def __init__(self, checked: Checked, name: str, sha256: str, calibration_sha256: str = "") -> None:
        engine, self.agreement, self.gpus = checked.engine, checked.agreement, checked.gpus
        self.info = ModelInfo(name, sha256, engine.dimensions, engine.name, engine.precision)
        # A precision that was asked for by name may be served further off than `auto` would serve it.
        quality = engine.precision + " loosely" * (not self.agreement.meets(bound_for(engine.precision, False)))
        self.fingerprint = sha256, quality, calibration_sha256  # equal for encoders whose vectors may be mixed
        self.input_size = engine.input_size  # the side of the patches that it takes
        self.batcher = Batcher(engine)

    def stream(self, chunks: Iterable[Chunk], caller: Caller | None = None) -> Generator[Vectors, None, None]:
        return self.batcher.stream(chunks, caller or Caller())

    def close(self) -> None:
        self.batcher.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


_shared: dict[tuple[object, ...], Encoder] = {}
_shared_lock = threading.Lock()


def load_encoder(options: ModelOptions) -> Encoder:
    from pathembed.model.engines.choose_engine import choose_engine  # which imports OpenVINO

    threads.choose(options.threads)
    with open_weights(options.model, options.vit) as weights:
        encoder = Encoder(choose_engine(weights, options), weights.name, weights.sha256, options.calibration_sha256)
    info = encoder.info
    log.info("Model %s: %d dimensions, on %s in %s", info.model, info.dimensions, info.engine, info.precision)
    if threads.limit():
        log.info("Threads: %d, by %s", threads.count(), "--threads" if options.threads else "the CPU quota")
    if options.model == DEFAULT_MODEL:
        log.info(
            "This is an ImageNet encoder, not Path Foundation. For that, accept its terms at "
            "https://huggingface.co/google/path-foundation, set HF_TOKEN and add --model hf://google/path-foundation"
            " (`pathembed models` lists other pathology encoders, some of which need no account)"
        )
    return encoder


def shared_encoder(options: ModelOptions) -> Encoder:
    """Loaded once in this process, and kept for as long as it lives."""
    key: tuple[object, ...] = (
        options.model,
        options.engine,
        options.precision,
        options.calibration_sha256,
        options.threads,
        options.device,
    )
    key += (options.vit,)
    with _shared_lock:
        threads.choose(options.threads)
        if key not in _shared:
            _shared[key] = load_encoder(options)
            remember_location(_shared[key].info.model_sha256, options)
        return _shared[key]
