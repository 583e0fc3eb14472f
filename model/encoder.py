"""Loads a model on the best engine that gives faithful vectors, behind the batcher."""

import logging
import threading
import weakref
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import Self

from pathembed.model import threads
from pathembed.model.arrays import Chunk, Vectors
from pathembed.model.batch_order import Caller
from pathembed.model.batcher import Batcher
from pathembed.model.engines.agreement import Checked, bound_for
from pathembed.model.errors import ModelError
from pathembed.model.networks.locations import remember_location
from pathembed.model.networks.weights import files_stamp, open_weights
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

    def stream(self, chunks: Iterable[Chunk], caller: Caller | None = None) -> Generator[Vectors]:
        return self.batcher.stream(chunks, caller or Caller())

    def close(self) -> None:
        self.batcher.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


_shared: dict[tuple[object, ...], tuple[Encoder, object]] = {}  # each with the stamp of its files
_shared_lock = threading.Lock()


def load_encoder(options: ModelOptions) -> Encoder:
    from pathembed.model.engines.choose_engine import choose_engine  # which imports OpenVINO

    threads.choose(options.threads)
    with open_weights(options.model, options.vit) as weights:
        if options.required_sha256 not in (None, weights.sha256):
            raise ModelError(
                f"The encoders differ: {options.model} has changed since it made these features, so it is not run. "
                "Give the model that made them as --model."
            )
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
    """Loaded once in this process. One that outlives a run loads it again if the model's files have changed."""
    key = (
        options.model,
        options.engine,
        options.precision,
        options.calibration_sha256,
        options.threads,
        options.device,
        options.vit,
    )
    with _shared_lock:
        threads.choose(options.threads)
        stamp = files_stamp(options.model)
        if key in _shared and (options.in_users_program or options.on_worker) and _shared[key][1] != stamp:
            _close_when_unused(_shared.pop(key)[0])
        if key not in _shared:
            encoder = load_encoder(options)
            _shared[key] = encoder, stamp
            remember_location(encoder.info.model_sha256, options)
        return _shared[key][0]


def _close_when_unused(encoder: Encoder) -> None:
    """Its lanes would keep the weights in memory."""
    weakref.finalize(encoder, encoder.batcher.close).atexit = False
