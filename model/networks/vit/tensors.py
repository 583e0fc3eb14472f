"""A folder's tensors, from safetensors or PyTorch files, whole or in shards. Values are read only when asked for."""

import json
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import ml_dtypes  # noqa: F401  (gives NumPy the bfloat16 that safetensors asks it for)
import numpy as np
import safetensors
from numpy.typing import NDArray

from pathembed.model.errors import ModelError
from pathembed.model.networks.torch_files import read_torch_file

# In the order of preference. An index lists shards.
WEIGHTS_FILES = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
_FLOATS = {"F64", "F32", "F16", "BF16", "float64", "float32", "float16", "bfloat16"}


class _Stored(NamedTuple):
    file: Path
    shape: tuple[int, ...]
    kind: str


def weights_file_among(names: Collection[str]) -> str | None:
    return next((each for each in WEIGHTS_FILES if each in names), None)


def read_json(path: Path) -> dict[str, Any]:
    _require_content(path)
    try:
        document = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise ModelError(f"{path} cannot be read as JSON ({error}). Download it again.") from error
    if not isinstance(document, dict):
        raise ModelError(f"{path} is not a JSON object. Download it again.")
    return document


def shards_in(index: Path) -> list[str]:
    names = read_json(index).get("weight_map")
    if not isinstance(names, dict) or not all(isinstance(n, str) and Path(n).name == n for n in names.values()):
        raise ModelError(f"{index} has no weight_map that names files beside it. Download it again.")
    return sorted(set(names.values()))


def _require_content(path: Path) -> None:
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise ModelError(f"{path} cannot be read: {error.strerror}. Download the whole model.") from error
    if start.startswith(b"version https://git-lfs"):
        raise ModelError(f"{path} is a Git LFS pointer, not the file. Install git-lfs, and run `git lfs pull` there.")


class Tensors:
    def __init__(self, folder: Path) -> None:
        if not (first := weights_file_among({each.name for each in folder.iterdir()})):
            raise ModelError(f"{folder} has no model.safetensors or pytorch_model.bin. Download the whole model.")
        self.files = [folder / each for each in (shards_in(folder / first) if first.endswith(".json") else [first])]
        self._stored: dict[str, _Stored] = {}
        for file in self.files:
            _require_content(file)
            listed = _in_file(file, _list_safetensors if file.suffix == ".safetensors" else _list_torch)
            if twice := listed.keys() & self._stored.keys():
                raise ModelError(f"The tensor {min(twice)} is in {file} and in another shard. Download them again.")
            self._stored |= listed

    @property
    def names(self) -> Collection[str]:
        return self._stored.keys()

    def shape(self, name: str) -> tuple[int, ...]:
        if (stored := self._stored[name]).kind not in _FLOATS:
            raise ModelError(f"The tensor {name} holds {stored.kind}. Use weights in float32, float16 or bfloat16.")
        return stored.shape

    def read(self, name: str) -> NDArray[np.float32]:
        """The file is mapped anew each time, so that its pages do not stay in this process."""

        def values(file: Path) -> NDArray[np.float32]:
            if file.suffix != ".safetensors":
                return np.array(_state_of(file)[name], np.float32)
            with safetensors.safe_open(file, "numpy") as opened:
                return np.asarray(opened.get_tensor(name), np.float32)

        result: NDArray[np.float32] = _in_file(self._stored[name].file, values)
        return result


def _in_file(file: Path, read: Callable[[Path], Any]) -> Any:
    try:
        return read(file)
    except ModelError as error:
        raise ModelError(f"{file} cannot be read. {error}") from error
    except (safetensors.SafetensorError, OSError) as error:
        raise ModelError(f"{file} is cut short or damaged ({error}). Download it again.") from error


def _list_safetensors(file: Path) -> dict[str, _Stored]:
    with safetensors.safe_open(file, "numpy") as opened:
        slices = {name: opened.get_slice(name) for name in opened.keys()}  # noqa: SIM118
        return {name: _Stored(file, tuple(each.get_shape()), each.get_dtype()) for name, each in slices.items()}


def _list_torch(file: Path) -> dict[str, _Stored]:
    return {name: _Stored(file, each.shape, each.dtype.name) for name, each in _state_of(file).items()}


def _state_of(file: Path) -> dict[str, np.ndarray]:
    state = read_torch_file(file)
    if not isinstance(state, dict) or (odd := [n for n, v in state.items() if not isinstance(v, np.ndarray)]):
        found = f"its entry {odd[0]} is no tensor" if isinstance(state, dict) else "it is no dictionary"
        raise ModelError(f"It is not a plain state dictionary: {found}. Save the encoder's state_dict() alone.")
    return state
