"""Loads a model on the best engine that gives faithful vectors, behind the batcher."""

import logging
import threading
import weakref
from collections import defaultdict
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

from pathembed.model import threads
from pathembed.model.arrays import Chunk, Vectors
from pathembed.model.batch_order import Caller
from pathembed.model.batcher import Batcher
from pathembed.model.engines.agreement import Checked
from pathembed.model.errors import ModelError
from pathembed.model.networks.locations import remember_location
from pathembed.model.networks.weights import files_stamp, open_weights
from pathembed.model.options import DEFAULT_MODEL, ModelOptions

log = logging.getLogger(__name__)

type Fingerprint = tuple[str, str, str]  # the model's hash, the precision, and the hash of any calibration patches


@dataclass(frozen=True)
class ModelInfo:
    """What made a vector. Every reply and file carries it."""

    model: str
    model_sha256: str
    dimensions: int
    engine: str
    precision: str


class Encoder:
    """A checked engine behind the batcher."""

    def __init__(self, checked: Checked, name: str, sha256: str, options: ModelOptions | None = None) -> None:
        engine, self.agreement, self.gpus = checked.engine, checked.agreement.tissue, checked.gpus
        self.info = ModelInfo(name, sha256, engine.dimensions, engine.name, engine.precision)
        self.is_auto = options is not None and options.precision == "auto"
        self.input_size = engine.input_size  # the side of the patches that it takes
        self.batcher = Batcher(engine)
        self._calibration_sha256 = options.calibration_sha256 if options else ""

    def fingerprints(self, precision: str | None = None) -> list[Fingerprint]:
        """Return what stands for this model, in its own or another precision, in the keys of finished work.

        New work gets the first. Output folders also hold the second, for half precision that was asked for by name.
        """
        precision = precision or self.info.precision
        labels = precision, f"{precision} loosely"
        return [(self.info.model_sha256, label, self._calibration_sha256) for label in labels]

    def stream(self, chunks: Iterable[Chunk], caller: Caller | None = None) -> Generator[Vectors]:
        return self.batcher.stream(chunks, caller or Caller())

    def close(self) -> None:
        self.batcher.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Shared(NamedTuple):
    encoder: Encoder
    files_stamp: object
    begun_precision: str | None  # that it was loaded to continue in

    def suits(self, options: ModelOptions) -> bool:
        """Tell whether loading the model again for these options' output would give the same precision."""
        wanted = options.begun_precisions.get(self.encoder.info.model_sha256)
        return wanted in (self.begun_precision, self.encoder.info.precision)


_shared: defaultdict[tuple[object, ...], list[_Shared]] = defaultdict(list)
_shared_lock = threading.Lock()


def load_encoder(options: ModelOptions) -> Encoder:
    from pathembed.model.engines.choose_engine import choose_engine  # which imports OpenVINO
    from pathembed.model.engines.continuing import choose_engine_to_continue

    threads.choose(options.threads)
    with open_weights(options.model, options.vit) as weights:
        if options.required_sha256 not in (None, weights.sha256):
            raise ModelError(
                f"The encoders differ: {options.model} has changed since it made these features, so it is not run. "
                "Give the model that made them as --model."
            )
        if begun_precision := options.begun_precisions.get(weights.sha256):
            checked = choose_engine_to_continue(weights, options, begun_precision)
        else:
            checked = choose_engine(weights, options)
        encoder = Encoder(checked, weights.name, weights.sha256, options)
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
        loaded = _shared[key]
        if (options.in_users_program or options.on_worker) and any(shared.files_stamp != stamp for shared in loaded):
            while loaded:
                _close_when_unused(loaded.pop().encoder)
        for shared in loaded:
            if shared.suits(options):
                return shared.encoder
        encoder = load_encoder(options)
        loaded.append(_Shared(encoder, stamp, options.begun_precisions.get(encoder.info.model_sha256)))
        remember_location(encoder.info.model_sha256, options)
        return encoder


def _close_when_unused(encoder: Encoder) -> None:
    """Its lanes would keep the weights in memory."""
    weakref.finalize(encoder, encoder.batcher.close).atexit = False
