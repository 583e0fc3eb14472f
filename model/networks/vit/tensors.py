"""A folder's tensors, from safetensors or PyTorch files, whole or in shards. Values are read only when asked for."""

import functools
import json
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ml_dtypes  # noqa: F401  (gives NumPy the bfloat16 that safetensors asks it for)
import numpy as np
import safetensors
from numpy.typing import NDArray

from pathembed.model.errors import ModelError
from pathembed.model.networks.torch_files import ForeignObject, read_torch_file

# In the order of preference. An index lists shards.
WEIGHTS_FILES = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
CHECKPOINT_SUFFIXES = (".safetensors", ".bin", ".pt", ".pth", ".ckpt", ".tar")  # timm trains to .pth.tar.
_FLOATS = {"F64", "F32", "F16", "BF16", "float64", "float32", "float16", "bfloat16"}


Values = NDArray[np.float32]


@dataclass(frozen=True)
class Tensor:
    """A tensor whose values are not in memory until `read` is called."""

    shape: tuple[int, ...]
    kind: str  # The type of its values, as its file spells it.
    read: Callable[[], Values]
    is_foreign: bool = False  # It is a pickled object that was not opened, and `kind` is its class.

    def require_floats(self, name: str) -> None:
        """Raise a ModelError, which calls the tensor `name`, unless it holds floating-point numbers."""
        if self.is_foreign:
            raise ModelError(f"Its {name} is a {self.kind}, and a pickle's code is never run. Save plain tensors.")
        if self.kind not in _FLOATS:
            raise ModelError(f"The tensor {name} holds {self.kind}. Use weights in float32, float16 or bfloat16.")


@dataclass(frozen=True)
class Tensors:
    """Tensors by name, and the files that they come from."""

    by_name: dict[str, Tensor]
    files: list[Path]

    @property
    def names(self) -> Collection[str]:
        return self.by_name.keys()

    def shape(self, name: str) -> tuple[int, ...]:
        """Return a tensor's shape, or raise a ModelError if it does not hold floating-point numbers."""
        tensor = self.by_name[name]
        tensor.require_floats(name)
        return tensor.shape

    def read(self, name: str) -> Values:
        """Return a tensor's values. The file is mapped anew each time, so that its pages do not stay in memory."""
        return self.by_name[name].read()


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


def usual_name_of(weights_file: str) -> str:
    """Return the name under which a checkpoint file would be its folder's weights."""
    if weights_file in WEIGHTS_FILES:
        return weights_file
    return "model.safetensors" if weights_file.endswith(".safetensors") else "pytorch_model.bin"


def weights_files_in(folder: Path, named: str | None = None) -> list[Path]:
    """Return the file or shards with a folder's weights: those that are `named`, or else the usual ones."""
    names = sorted(path.name for path in folder.iterdir())
    first = named or weights_file_among(names)
    if not first:
        checkpoints = [name for name in names if name.endswith(CHECKPOINT_SUFFIXES)]
        remedy = "Download the whole model."
        if checkpoints:
            remedy = f"Download the whole model, or name a checkpoint file itself, such as {folder / checkpoints[0]}."
        raise ModelError(f"{folder} has no model.safetensors or pytorch_model.bin. {remedy}")
    if first.endswith(".json"):
        return [folder / shard for shard in shards_in(folder / first)]
    return [folder / first]


def open_tensors(files: list[Path]) -> Tensors:
    """List the tensors of these files. The keys that lead to a nested tensor are joined with dots to form its name.

    Raises:
        ModelError: A file cannot be read, or two tensors have the same name.
    """
    by_name: dict[str, Tensor] = {}
    for file in files:
        _require_content(file)
        for name, tensor in _in_file(file, _list_safetensors if file.suffix == ".safetensors" else _list_torch):
            if name in by_name:
                raise ModelError(f"The tensor {name} is in {file} and in another shard or entry. Download them again.")
            by_name[name] = tensor
    return Tensors(by_name, files)


def _in_file[Result](file: Path, read: Callable[[Path], Result]) -> Result:
    try:
        return read(file)
    except ModelError as error:
        raise ModelError(f"{file} cannot be read. {error}") from error
    except (safetensors.SafetensorError, OSError) as error:
        raise ModelError(f"{file} is cut short or damaged ({error}). Download it again.") from error


def _list_safetensors(file: Path) -> list[tuple[str, Tensor]]:
    listed = []
    with safetensors.safe_open(file, "numpy") as opened:
        for name in opened.keys():  # noqa: SIM118
            header = opened.get_slice(name)
            read = functools.partial(_in_file, file, functools.partial(_read_safetensor, name))
            listed.append((name, Tensor(tuple(header.get_shape()), header.get_dtype(), read)))
    return listed


def _read_safetensor(name: str, file: Path) -> Values:
    with safetensors.safe_open(file, "numpy") as opened:
        return np.asarray(opened.get_tensor(name), np.float32)


def _list_torch(file: Path) -> list[tuple[str, Tensor]]:
    content = read_torch_file(file, skip_objects=True)
    if isinstance(content, ForeignObject):
        raise ModelError(
            f"It holds a whole {content.class_name}, and a pickle's code is never run. Save the model's state_dict() "
            "instead."
        )
    if not isinstance(content, dict):
        raise ModelError("It is not a dictionary of tensors. Save the model's state_dict().")
    listed = []
    for keys, value in _nested_entries(content):
        name = ".".join(map(str, keys))
        read = functools.partial(_in_file, file, functools.partial(_read_torch_tensor, name, keys))
        if isinstance(value, np.ndarray):
            listed.append((name, Tensor(value.shape, value.dtype.name, read)))
        elif isinstance(value, ForeignObject):
            listed.append((name, Tensor((), value.class_name, read, is_foreign=True)))
    return listed


def _nested_entries(content: Any, keys: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Yield every value inside nested dictionaries and lists, with the keys that lead to it."""
    if isinstance(content, dict | list):
        entries = content.items() if isinstance(content, dict) else enumerate(content)
        for key, value in entries:
            yield from _nested_entries(value, (*keys, key))
    else:
        yield keys, content


def _read_torch_tensor(name: str, keys: tuple[Any, ...], file: Path) -> Values:
    content = read_torch_file(file, skip_objects=True)
    try:
        for key in keys:
            content = content[key]
    except (LookupError, TypeError) as error:
        raise ModelError(f"It no longer holds {name}. Use a copy that training does not write to.") from error
    return np.array(content, np.float32)
