"""Reads a PyTorch checkpoint of the format before 1.6, without torch and without running its code."""

import collections
import io
import pickle
import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class _Tensor(NamedTuple):
    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


_ALLOWED = {
    ("collections", "OrderedDict"): collections.OrderedDict,
    ("torch._utils", "_rebuild_tensor_v2"): lambda *arguments: _Tensor(*arguments[:4]),
    ("torch", "FloatStorage"): np.dtype("<f4"),
    ("torch", "LongStorage"): np.dtype("<i8"),
}


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, types: dict[str, np.dtype[Any]]) -> None:
        super().__init__(file)
        self._types = types

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise pickle.UnpicklingError(f"{module}.{name} is not allowed in a checkpoint")
        return _ALLOWED[module, name]

    def persistent_load(self, reference: Any) -> str:
        _, dtype, key, *_ = reference
        self._types[key] = dtype
        return str(key)


def read_checkpoint(data: bytes) -> dict[str, NDArray[Any]]:
    """The file is five pickles (three of preamble, the tensors, the storages' order), then each storage."""
    file = io.BytesIO(data)
    types: dict[str, np.dtype[Any]] = {}
    *_, tensors, order = (_Unpickler(file, types).load() for _ in range(5))
    storages = {}
    for key in order:
        (count,) = struct.unpack("<q", file.read(8))
        storages[key] = np.frombuffer(file.read(count * types[key].itemsize), types[key])

    def array(tensor: _Tensor) -> NDArray[Any]:
        storage = storages[tensor.storage]
        strides = [stride * storage.itemsize for stride in tensor.strides]
        return np.ndarray(tensor.shape, storage.dtype, storage, tensor.offset * storage.itemsize, strides).copy()

    return {name: array(tensor) for name, tensor in tensors.items()}
