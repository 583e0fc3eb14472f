"""`pathembed demo`: a first embedding through the real server, with no network and no account."""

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

from model.drawn_tissue import draw_tissue
from model.engine import PATCH_SIZE
from model.errors import ModelError
from model.options import DEFAULT_MODEL
from pathology.errors import ImageError
from pathology.image_files import decode_image
from serving.cli.flags import as_flags
from serving.settings import ModelSettings

_OUTPUT = Path("demo-output")
_MOST_PATCHES = 48


def run_demo(settings: ModelSettings, image: Path | None) -> None:
    data = _read(image) if image else _drawn()
    width, height = decode_image(data).size
    body = orjson.dumps({"instances": [_instance(data, width, height)]})
    flags = as_flags(settings)
    with requests.Session() as session:
        session.trust_env = False  # a proxy has no part in a call to this machine
        with _server(flags, session) as url:
            start = time.perf_counter()
            reply = session.post(f"{url}/predict", data=body, timeout=600).json()
            seconds = time.perf_counter() - start
    prediction = reply["predictions"][0] if "predictions" in reply else reply
    if "error" in prediction:
        raise ImageError(prediction["error"]["description"])
    vectors = np.array([each["embedding_vector"] for each in prediction["result"]["patch_embeddings"]])
    metadata, saved = reply["metadata"], _output_directory() / "request.json"
    saved.write_bytes(body)

    model_note = " (an ImageNet encoder, not Path Foundation)" if metadata["model"] == DEFAULT_MODEL else ""
    print(f"""
Image    {image or "drawn to look like H&E, not real tissue"}, {width} x {height}
Model    {metadata["model"]}{model_note}, on {metadata["engine"]} in {metadata["precision"]}
Vectors  {vectors.shape[0]} x {vectors.shape[1]}; the first begins {np.round(vectors[0, :4], 3).tolist()}
Speed    {len(vectors) / seconds:.0f} patches/s through HTTP

To do the same yourself:
  {shlex.join([_command(), "serve", *flags])}
  curl http://127.0.0.1:8080/predict -H 'Content-Type: application/json' -d {shlex.quote(f"@{saved}")}""")


def _read(image: Path) -> bytes:
    try:
        return image.read_bytes()
    except OSError as error:
        raise ImageError(f"{image} cannot be read: {error.strerror}.") from error


def _drawn() -> bytes:
    file = io.BytesIO()
    Image.fromarray(draw_tissue(8 * PATCH_SIZE, 6 * PATCH_SIZE)).save(file, "JPEG", quality=90)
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
def _server(flags: list[str], session: requests.Session) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    # The demonstration's server is private, whatever this shell has set up for a real one.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PATHEMBED_")}
    with tempfile.TemporaryDirectory() as data:
        command = [sys.executable, "-P", "-m", "serving.cli", "serve", "--host", "127.0.0.1", "--port", str(port)]
        with subprocess.Popen([*command, "--data-dir", data, *flags], env=environment) as server:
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
