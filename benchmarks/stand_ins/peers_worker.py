"""PyTorch, ONNX Runtime and plain OpenVINO, in the environment of `make peers`: `python peers_worker.py MODEL FOLDER`.

It first prints the peers' names. For each name on a line of its input, it embeds FOLDER/patches.npy into
FOLDER/vectors.npy and prints a line.
"""

import contextlib
import functools
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

sys.modules["openvino_telemetry"] = None  # or importing openvino sends an analytics event

import numpy as np  # noqa: E402
import onnxruntime  # noqa: E402
import openvino  # noqa: E402
import torch  # noqa: E402
import transformers  # noqa: E402
from onnxruntime.quantization import quantize_dynamic  # noqa: E402

_BATCH_SIZE = 8


def with_torch(network: torch.nn.Module, images: np.ndarray, in_bfloat16: bool) -> np.ndarray:
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16, enabled=in_bfloat16):
        return torch.cat([network(batch) for batch in torch.from_numpy(images).split(_BATCH_SIZE)]).float().numpy()


def with_onnx_runtime(session: onnxruntime.InferenceSession, images: np.ndarray) -> np.ndarray:
    batches = images.reshape(-1, _BATCH_SIZE, *images.shape[1:])
    return np.concatenate([session.run(None, {"images": batch})[0] for batch in batches])


def with_openvino(path: Path, precision: str, images: np.ndarray) -> Callable[[], np.ndarray]:
    """Use a patch for each request, with a request running on every core, as OpenVINO advises for throughput."""
    settings = {"PERFORMANCE_HINT": "THROUGHPUT", "INFERENCE_PRECISION_HINT": precision}
    compiled = openvino.Core().compile_model(path, "CPU", settings)
    # A first call on this thread, since the bindings deadlock if two callbacks set them up together.
    vectors = np.repeat(compiled(images[:1])[0].astype(np.float32), len(images), axis=0)
    queue = openvino.AsyncInferQueue(compiled)

    def keep(request: openvino.InferRequest, row: int) -> None:
        vectors[row] = request.get_output_tensor().data[0]

    def run() -> np.ndarray:
        for row in range(len(images)):
            queue.start_async(images[row : row + 1], row)
        queue.wait_all()
        return vectors

    queue.set_callback(keep)
    return run


class ClassToken(torch.nn.Module):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.vit = transformers.AutoModel.from_pretrained(folder)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.vit(images).last_hidden_state[:, 0]


def prepare(model: Path, folder: Path) -> dict[str, Callable[[], np.ndarray]]:
    """Return each peer's run. The peers get patches that are already normalised, which favours them a little."""
    colours = json.loads((model / "preprocessor_config.json").read_text())
    normalised = (np.load(folder / "patches.npy") / 255 - colours["image_mean"]) / colours["image_std"]
    images = np.ascontiguousarray(normalised.transpose(0, 3, 1, 2), np.float32)
    network = ClassToken(model).eval()
    for name, size in (("single", 1), ("float32", _BATCH_SIZE)):
        example = torch.from_numpy(images[:size])
        torch.onnx.export(network, example, folder / f"{name}.onnx", input_names=["images"], dynamo=False)
    quantize_dynamic(folder / "float32.onnx", folder / "int8.onnx", op_types_to_quantize=["MatMul"])

    runs = {
        "PyTorch float32": functools.partial(with_torch, network, images, in_bfloat16=False),
        "OpenVINO float32": with_openvino(folder / "single.onnx", "f32", images),
    }
    for precision in ("float32", "int8"):
        session = onnxruntime.InferenceSession(folder / f"{precision}.onnx", providers=["CPUExecutionProvider"])
        runs[f"ONNX Runtime {precision}"] = functools.partial(with_onnx_runtime, session, images)
    if "BF16" in openvino.Core().get_property("CPU", "OPTIMIZATION_CAPABILITIES"):
        runs["PyTorch bfloat16"] = functools.partial(with_torch, network, images, in_bfloat16=True)
        runs["OpenVINO bfloat16"] = with_openvino(folder / "single.onnx", "bf16", images)
    return runs


def main(model: Path, folder: Path) -> None:
    transformers.logging.disable_progress_bar()
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(sys.stderr):
        runs = prepare(model, folder)
    versions = ", ".join(f"{library.__name__} {library.__version__}" for library in (torch, onnxruntime, openvino))
    print(json.dumps({"names": list(runs), "versions": versions}), flush=True)
    for line in sys.stdin:
        np.save(folder / "vectors.npy", runs[line.strip()]())
        print("done", flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
