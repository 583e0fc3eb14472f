"""`pathembed demo`: first embeddings, through the real server and as slides to view, with no account."""

import base64
import contextlib
import io
import os
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import requests
from PIL import Image

from pathembed.model.errors import ModelError
from pathembed.model.options import DEFAULT_MODEL, PATCH_SIZE
from pathembed.model.synthetic_tissue import draw_slide
from pathembed.net.session import new_session
from pathembed.pathology.errors import ImageError, SlideError
from pathembed.pathology.slides.outputs.summaries import read_summaries
from pathembed.pathology.sources.picture.decoding import decode_image
from pathembed.serving.cli.demo_model import DEMO_REPOSITORY, DemoModel, choose_demo_model
from pathembed.serving.cli.flags import as_flags
from pathembed.serving.settings import ModelSettings

_OUTPUT = Path("demo-output")
_MOST_PATCHES = 48
_PATHEMBED = (sys.executable, "-P", "-m", "pathembed")
_MODEL_NOTES = {
    DEFAULT_MODEL: " (an ImageNet encoder, not Path Foundation)",
    DEMO_REPOSITORY: " (a ViT trained on photographs, not Path Foundation)",
}


def run_demo(settings: ModelSettings, image: Path | None) -> None:
    """Embed `image`, or drawn slides if it is None, and print the commands that do the same."""
    data, folder = _read(image) if image else _drawn(0, 16, 12), _output_directory()
    width, height = decode_image(data).size
    body = orjson.dumps({"instances": [_instance(data, width, height)]})
    model = choose_demo_model(settings)
    flags = as_flags(model.settings)
    with new_session(is_direct=True) as session, _server(model, session) as url:
        start = time.perf_counter()
        reply = session.post(f"{url}/predict", data=body, timeout=600).json()
        seconds = time.perf_counter() - start
    prediction = reply["predictions"][0] if "predictions" in reply else reply
    if "error" in prediction:
        raise ImageError(prediction["error"]["description"])
    vectors = np.array([each["embedding_vector"] for each in prediction["result"]["patch_embeddings"]])
    metadata, saved = reply["metadata"], folder / "request.json"
    saved.write_bytes(body)

    model_note = _MODEL_NOTES.get(metadata["model"], "")
    print(
        f"""
Image    {image or "drawn to look like H&E, not real tissue"}, {width} x {height}
Model    {metadata["model"]}{model_note}, on {metadata["engine"]} in {metadata["precision"]}
Vectors  {vectors.shape[0]} x {vectors.shape[1]}, with values from {vectors.min():.2f} to {vectors.max():.2f}
Speed    {len(vectors) / seconds:.0f} patches/s through HTTP

To do the same yourself:
  {_line_to_type(["serve", *flags], model)}
  curl http://127.0.0.1:8080/predict -H 'Content-Type: application/json' -d {shlex.quote(f"@{saved}")}""",
        flush=True,
    )
    if min(width, height) >= PATCH_SIZE:
        slides = [image] if image else _saved([data, *(_drawn(seed, 11, 9) for seed in (1, 2))], folder)
        _as_slides(["embed", *map(str, slides), "--slide-mpp", "0.5", "--out", str(folder), *flags], folder, model)


def _saved(pictures: list[bytes], folder: Path) -> list[Path]:
    paths = [folder / f"drawn-slide{f'-{index + 1}' * bool(index)}.jpg" for index in range(len(pictures))]
    for path, data in zip(paths, pictures, strict=True):
        path.write_bytes(data)
    return paths


def _as_slides(arguments: list[str], folder: Path, model: DemoModel) -> None:
    print(f"\nAs whole slides, taken to have 0.5 µm a pixel:\n  {_line_to_type(arguments, model)}", flush=True)
    result = subprocess.run(
        [*_PATHEMBED, *arguments], env=_environment(model), capture_output=True, text=True, check=False
    )
    if result.returncode:
        raise SlideError(f"A slide was not embedded.\n{result.stdout or result.stderr}")
    for each in read_summaries(folder).values():
        print(f"Features {folder / each.name}.h5, of {each.patches} patches on tissue")
    view = _line_to_type(["view", str(folder)], model)
    print(f"\nTo look at them, and click a patch to find its like:\n  {view}")


def _line_to_type(arguments: list[str], model: DemoModel) -> str:
    assignments = [f"{name}={shlex.quote(value)}" for name, value in model.variables.items()]
    return " ".join([*assignments, shlex.join([_command(), *arguments])])


def _environment(model: DemoModel) -> dict[str, str]:
    """The demonstration keeps to itself, whatever this shell has set up for real work."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PATHEMBED_")}
    return inherited | model.variables


def _read(image: Path) -> bytes:
    try:
        return image.read_bytes()
    except OSError as error:
        raise ImageError(f"{image} cannot be read: {error.strerror}.") from error


def _drawn(seed: int, across: int, down: int) -> bytes:
    """A slide of so many patches."""
    file = io.BytesIO()
    Image.fromarray(draw_slide(across * PATCH_SIZE, down * PATCH_SIZE, seed)).save(file, "JPEG", quality=90)
    return file.getvalue()


def _instance(data: bytes, width: int, height: int) -> dict[str, Any]:
    rows, columns = max(1, height // PATCH_SIZE), max(1, width // PATCH_SIZE)
    chosen = np.unique(np.linspace(0, rows * columns - 1, _MOST_PATCHES).round().astype(int)).tolist()
    return {
        "raw_image_bytes": base64.b64encode(data).decode(),
        "patch_coordinates": [
            {"x_origin": each % columns * PATCH_SIZE, "y_origin": each // columns * PATCH_SIZE} for each in chosen
        ],
        "extensions": {"require_patches_fully_in_source_image": min(width, height) >= PATCH_SIZE},
    }


def _output_directory() -> Path:
    try:
        _OUTPUT.mkdir(exist_ok=True)
        return _OUTPUT
    except OSError:
        return Path(tempfile.mkdtemp(prefix="pathembed-demo-"))


def _command() -> str:
    script = Path(sys.argv[0])
    if script.name != "pathembed":
        return "pathembed"
    return str(script.relative_to(Path.cwd()) if script.is_relative_to(Path.cwd()) else script)


@contextlib.contextmanager
def _server(model: DemoModel, session: requests.Session) -> Iterator[str]:
    flags = as_flags(model.settings)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    with tempfile.TemporaryDirectory() as data:
        command = [*_PATHEMBED, "serve", "--host", "127.0.0.1", "--port", str(port), "--drain-seconds", "0"]
        with subprocess.Popen(
            [*command, "--data-dir", data, "--log-format", "text", *flags], env=_environment(model)
        ) as server:
            try:
                while not _is_ready(session, url):
                    if server.poll() is not None:
                        raise ModelError("The server did not start; its reason is above.")
                    time.sleep(0.1)
                yield url
            finally:
                server.terminate()


def _is_ready(session: requests.Session, url: str) -> bool:
    try:
        return session.get(f"{url}/health", timeout=10).ok
    except requests.RequestException:
        return False
