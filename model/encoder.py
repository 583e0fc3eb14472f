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
from pathembed.model.engines.agreement import check, check_patches
from pathembed.model.engines.interface import Engine
from pathembed.model.errors import ModelError, NotCompilableError
from pathembed.model.networks.quiet_tensorflow import start_tensorflow
from pathembed.model.networks.weights import Weights, open_weights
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
    def __init__(self, engine: Engine, name: str, sha256: str, calibration_sha256: str = "") -> None:
        self.info = ModelInfo(name, sha256, engine.dimensions, engine.name, engine.precision)
        self.fingerprint = sha256, engine.precision, calibration_sha256  # equal for encoders whose vectors may be mixed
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
    if options.engine == "tensorflow" and options.precision not in ("auto", "float32"):
        raise ModelError(f"The TensorFlow engine runs float32 only. For {options.precision}, use --engine openvino.")
    threads.choose(options.threads)
    with open_weights(options.model) as weights:
        encoder = Encoder(_choose_engine(weights, options), weights.name, weights.sha256, options.calibration_sha256)
    info = encoder.info
    log.info("Model %s: %d dimensions, on %s in %s", info.model, info.dimensions, info.engine, info.precision)
    if threads.limit():
        log.info("Threads: %d, by %s", threads.count(), "--threads" if options.threads else "the CPU quota")
    if options.model == DEFAULT_MODEL:
        log.info(
            "This is an ImageNet encoder, not Path Foundation. For that, accept its terms at "
            "https://huggingface.co/google/path-foundation, set HF_TOKEN and add --model hf://google/path-foundation"
        )
    return encoder


def shared_encoder(options: ModelOptions) -> Encoder:
    """Loaded once in this process, and kept for as long as it lives."""
    key = options.model, options.engine, options.precision, options.calibration_sha256, options.threads
    with _shared_lock:
        threads.choose(options.threads)
        if key not in _shared:
            _shared[key] = load_encoder(options)
        return _shared[key]


def _choose_engine(weights: Weights, options: ModelOptions) -> Engine:
    from pathembed.model.engines import cpu
    from pathembed.model.engines.cache import ModelCache

    patches, cache = check_patches(options.calibration), ModelCache(weights.sha256, options)
    only_openvino = options.engine == "openvino" or options.precision not in ("auto", "float32")
    surely_openvino = only_openvino or (options.engine == "auto" and not cpu.may_have_gpu())
    if surely_openvino and (cached := cache.load(patches)):
        return cached

    start_tensorflow(cpu.may_have_gpu())  # which takes seconds, and which the modules below import
    from pathembed.model.engines.openvino_compiler import compile_network
    from pathembed.model.engines.tensorflow_engine import TensorFlowEngine
    from pathembed.model.networks.network import Network

    network = Network(weights)
    reference = network.reference(patches)
    if only_openvino or (options.engine == "auto" and not network.on_gpu):
        if not surely_openvino and (cached := cache.load(patches)):
            return cached
        try:
            compiled = compile_network(network, options, patches, reference)
            cache.store(compiled.model, compiled.engine.precision, reference)
            return compiled.engine
        except NotCompilableError as error:
            problem = f"OpenVINO cannot serve the model {weights.name}: {error}."
            if only_openvino:
                raise ModelError(f"{problem} Leave --engine and --precision at auto.") from error
            log.warning("%s TensorFlow serves it instead, more slowly.", problem)
    engine = TensorFlowEngine(network)
    if not (agreement := check(engine, patches, reference)).suffices_for("float32"):
        raise ModelError(
            f"The model {weights.name} gives a patch different vectors on different runs ({agreement}). "
            "Export it for inference, without dropout or statistics over the batch."
        )
    return engine
