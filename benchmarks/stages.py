"""Where a patch's time goes, and how near the engine comes to this CPU's matrix-multiply rate."""

import collections
import contextlib
import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openvino as ov

from benchmarks.rig import Rig
from benchmarks.stand_ins.store import TILE, level_uid, series_url
from pathembed.dicom_io.codecs.frames import FrameLayout, decode_frame
from pathembed.dicom_io.level import level_of
from pathembed.dicom_io.web.client import DicomWeb
from pathembed.dicom_io.web.paths import DicomPath
from pathembed.model.engines import cpu
from pathembed.model.engines.agreement import Reference
from pathembed.model.engines.interface import Engine
from pathembed.model.engines.openvino_compiler import compile_for_openvino, int8_dialect
from pathembed.model.engines.openvino_engine import OpenVinoEngine, float_type
from pathembed.model.engines.trial_patches import check_patches
from pathembed.model.graph import build
from pathembed.model.graph.multiplies import multiplies_of, multiply_adds
from pathembed.model.graph.node import Node
from pathembed.model.graph.quantize import quantize
from pathembed.model.graph.to_openvino import Dialect, to_openvino
from pathembed.model.graph.translate import translate
from pathembed.model.networks.network import Network
from pathembed.model.networks.weights import open_weights
from pathembed.model.options import PATCH_SIZE, ModelOptions
from pathembed.model.synthetic_tissue import draw_patches
from pathembed.net.policy import StorePolicy
from pathembed.pathology.patches import in_chunks
from pathembed.pathology.source import Window
from pathembed.pathology.sources.tiles import FullTiling, read_windows
from pathembed.serving.web.json_bodies import json_response

_ROUNDS = 9
_PATCH = draw_patches(1)


def _milliseconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return (time.perf_counter() - began) * 1000


def _typical(work: Callable[[], object]) -> float:
    return float(np.median([_milliseconds(work) for _ in range(_ROUNDS)]))


def _front_end(rig: Rig) -> dict[str, float]:
    """For the 121 patches that 100 frames hold, on one thread."""
    url, size = series_url(rig.store, 10 * TILE, 10 * TILE), (10 * TILE, 10 * TILE)
    windows = [Window(x * 224, y * 224, 224, 224) for y in range(11) for x in range(11)]
    vectors = np.random.default_rng(0).standard_normal((len(windows), 384), np.float32)
    with contextlib.closing(DicomWeb(StorePolicy())) as web:
        series = web.open(DicomPath.parse(url), None)
        instance = level_of(series.instances, level_uid(url)).first
        frames, layout = series.frames(instance, range(100)), FrameLayout(instance)
        tiles = {frame.index: decode_frame(frame, layout) for frame in frames}
        stages = {
            "fetch": lambda: series.frames(instance, range(100)),
            "decode": lambda: [decode_frame(frame, layout) for frame in frames],
            "cut": lambda: list(in_chunks(read_windows(FullTiling(size, (TILE, TILE)), lambda _: tiles, windows))),
            "JSON": lambda: json_response([{"embedding_vector": vector} for vector in vectors]),
        }
        return {name: _typical(work) / len(windows) for name, work in stages.items()}


def bare_multiplier(precision: str) -> tuple[Engine, int]:
    """An engine that does nothing but large matrix multiplies, and its multiply-adds for one call."""
    random, patch = np.random.default_rng(0), Node("input", (), (1, PATCH_SIZE, PATCH_SIZE, 3), np.dtype(np.uint8))
    graph = build.reshape(build.elementwise("convert", patch, dtype=np.float32), (1, 392, 384))
    for shape in [(1536, 384), (384, 1536)] * 8:
        graph = build.linear(graph, random.normal(0, 0.03, shape), np.zeros(shape[0]))
    graph = build.reshape(graph, (1, graph.size))
    layers = frozenset(multiplies_of(graph))
    if precision == "int8":
        quantized = quantize(graph, layers, draw_patches(2), cpu.is_x86_without_vnni())
        model = to_openvino(graph, int8_dialect(), quantized=quantized)
    else:
        model = to_openvino(graph, Dialect(), layers if precision == "bfloat16" else frozenset())
    return OpenVinoEngine(model, precision), multiply_adds(layers)


def calls_a_second(engine: Engine, pool: ThreadPoolExecutor) -> float:
    patches = [_PATCH] * (3 * engine.lanes)
    return len(patches) * 1000 / _milliseconds(lambda: list(pool.map(engine.encode, patches)))


def _operations(model: ov.Model, precision: str) -> dict[str, float]:
    settings = {"INFERENCE_PRECISION_HINT": float_type(precision), "INFERENCE_NUM_THREADS": 1, "PERF_COUNT": True}
    request = ov.Core().compile_model(model, "CPU", settings).create_infer_request()
    for _ in range(_ROUNDS):
        request.infer([_PATCH])
    fused = {each.friendly_name: each for each in request.get_compiled_model().get_runtime_model().get_ops()}
    times: collections.Counter[str] = collections.Counter()
    for step in request.profiling_info:
        name = "layer norm" if step.node_type == "MVN" else "elementwise and layout"
        if step.node_type.startswith(("FullyConnected", "Convolution")):
            name = "matrix multiplies"
        if step.node_type == "Subgraph" and "MatMul" in fused[step.node_name].rt_info["originalLayersNames"].astype(
            str
        ):
            name = "attention"
        times[name] += step.real_time.total_seconds() * 1000
    return dict(times.most_common())


def report(rig: Rig) -> None:
    print("stages      milliseconds for a patch on one core")
    for name, milliseconds in _front_end(rig).items():
        print(f"  {name:<24}{milliseconds:8.2f}")
    with open_weights(rig.model("vit")) as weights:
        network, trial = Network(weights), check_patches(PATCH_SIZE)
    reference = Reference(trial, network.reference(trial.patches))
    work = multiply_adds(multiplies_of(translate(network)))
    for precision in ["float32", *["bfloat16"] * cpu.has_bfloat16(), "int8"]:
        checked, model = compile_for_openvino(network, ModelOptions(precision=precision), reference)
        print(f"in {precision}")
        for name, milliseconds in _operations(model, precision).items():
            print(f"  {name:<24}{milliseconds:8.2f}")
        _compare_with_bare_multiplies(checked.engine, work)


def _compare_with_bare_multiplies(engine: Engine, work: int) -> None:
    multiplier, its_work = bare_multiplier(engine.precision)
    patch, rates = _PATCH, []
    with ThreadPoolExecutor(engine.lanes) as pool:
        for _ in range(_ROUNDS):
            both = [(engine, work), (multiplier, its_work)]
            loaded = [calls_a_second(each, pool) * size for each, size in both]
            alone = [1000 / _typical(functools.partial(each.encode, patch, alone=True)) * size for each, size in both]
            rates.append(loaded + alone)
    ours, peak, lone, lone_peak = np.median(rates, axis=0) * 2 / 1e9
    print(
        f"  {2 * work / 1e9:.2f} GFLOP a patch at {ours:.0f} GFLOP/s: {ours / peak:.0%} of the {peak:.0f} of bare "
        f"multiplies. Alone, {lone:.0f}: {lone / lone_peak:.0%} of their {lone_peak:.0f}"
    )
