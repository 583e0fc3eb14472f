"""The files of `torch.save`, read and written without torch and without running their code.

Since PyTorch 1.6, one is a zip with a pickle and a member for each storage. Before, it was five pickles (three of
preamble, the content, the storages' order) and then each storage after its length.
"""

import collections
import mmap
import pickle
import pickletools
import re
import struct
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import ml_dtypes
import numpy as np

from pathembed.model.arrays import Vectors
from pathembed.model.errors import ModelError

_LOCAL_HEADER = struct.Struct("<26xHH")  # of a zip's member: the lengths of the name and extra field that follow
_ALIGNMENT = 64  # of a storage, for `torch.load(mmap=True)`
_ZIP64_EXTRA_BYTES = 20
_TYPES = {"Double": "<f8", "Float": "<f4", "Half": "<f2", "Long": "<i8", "Int": "<i4", "Byte": "u1", "Bool": "?"}


class _Tensor(NamedTuple):
    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _Pickled:
    """Stands in for a NumPy array or its type, and only keeps what the pickle says of it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.state = state

    def as_array(self) -> np.ndarray:
        _, shape, dtype, is_fortran, data = self.state
        (code, *_), (_, byte_order, *_) = dtype.arguments, dtype.state
        if not re.fullmatch(r"[biuf]\d+", code):
            raise ModelError(f"It holds a NumPy array of the type {code!r}. Only arrays of numbers are read.")
        return np.frombuffer(data, byte_order + code).reshape(shape, order="F" if is_fortran else "C")


_ALLOWED = {
    ("collections", "OrderedDict"): collections.OrderedDict,
    ("torch._utils", "_rebuild_tensor_v2"): lambda *arguments: _Tensor(*arguments[:4]),
    ("torch._utils", "_rebuild_parameter"): lambda tensor, *_: tensor,
    ("torch", "BFloat16Storage"): np.dtype(ml_dtypes.bfloat16),
    **{("torch", f"{name}Storage"): np.dtype(code) for name, code in _TYPES.items()},
    **{(f"numpy.{core}.multiarray", "_reconstruct"): lambda *_: _Pickled() for core in ("core", "_core")},
    ("numpy", "ndarray"): None,
    ("numpy", "dtype"): lambda *arguments: _Pickled(*arguments),
    ("_codecs", "encode"): lambda text, _: str.encode(text, "latin-1"),  # how protocol 2 spells bytes
    ("__builtin__", "bytes"): lambda: b"",
}


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], types: dict[str, np.dtype[Any]]) -> None:
        super().__init__(file)
        self._types = types

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise ModelError(f"It holds a {module}.{name}. Only tensors are read, since a pickle's code is never run.")
        return _ALLOWED[module, name]

    def persistent_load(self, reference: Any) -> str:
        _, dtype, key, *_ = reference
        self._types[key] = dtype
        return str(key)


def read_torch_file(path: Path) -> Any:
    """What was saved, with a read-only view of the file for each tensor. Errors leave the file's name to the caller."""
    with path.open("rb") as file:
        try:
            data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
            content, storages = (_from_zip if bytes(data[:2]) == b"PK" else _from_pickles)(file, data)
            return _with_arrays(content, storages)
        except ModelError:
            raise
        except Exception as error:  # unpickling fails in many ways
            raise ModelError(f"It is cut short, damaged, or not from torch.save ({error}). Copy it again.") from error


def _from_zip(file: IO[bytes], data: memoryview) -> tuple[Any, dict[str, np.ndarray]]:
    archive, types = zipfile.ZipFile(file), dict[str, np.dtype[Any]]()
    members = {each.filename.partition("/")[2]: each for each in archive.infolist()}
    if "byteorder" in members and archive.read(members["byteorder"]) != b"little":
        raise ModelError("It was saved on a big-endian machine. Save it as safetensors.")
    content = _Unpickler(archive.open(members["data.pkl"]), types).load()

    def stored(member: zipfile.ZipInfo) -> bytes | memoryview:
        if member.compress_type != zipfile.ZIP_STORED:
            return archive.read(member)
        start = member.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack_from(data, member.header_offset))
        return data[start : start + member.file_size]

    return content, {key: np.frombuffer(stored(members[f"data/{key}"]), dtype) for key, dtype in types.items()}


def _from_pickles(file: IO[bytes], data: memoryview) -> tuple[Any, dict[str, np.ndarray]]:
    types, storages = dict[str, np.dtype[Any]](), {}
    *_, content, order = (_Unpickler(file, types).load() for _ in range(5))
    start = file.tell()
    for key in order:
        storages[key] = np.frombuffer(data, types[key], struct.unpack_from("<q", data, start)[0], start + 8)
        start += 8 + storages[key].nbytes
    return content, storages


def _with_arrays(content: Any, storages: dict[str, np.ndarray]) -> Any:
    if isinstance(content, Mapping):
        return {name: _with_arrays(value, storages) for name, value in content.items()}
    if isinstance(content, _Pickled):
        return content.as_array()
    if not isinstance(content, _Tensor):
        return content
    storage = storages[content.storage]  # NumPy checks that the view lies inside it
    strides = [stride * storage.itemsize for stride in content.strides]
    return np.ndarray(content.shape, storage.dtype, storage.view(np.uint8), content.offset * storage.itemsize, strides)


def write_matrix(path: Path, shape: tuple[int, int], blocks: Iterable[Vectors]) -> None:
    """One float32 tensor, from its rows."""
    storage = zipfile.ZipInfo("archive/data/0")
    padding = -(_LOCAL_HEADER.size + len(storage.filename) + _ZIP64_EXTRA_BYTES + 4) % _ALIGNMENT
    storage.extra = struct.pack("<2sH", b"FB", padding) + bytes(padding)
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open(storage, "w", force_zip64=True) as member:
            member.writelines(block.astype("<f4").tobytes() for block in blocks)
        for name, data in (("data.pkl", _pickled_matrix(shape)), ("byteorder", b"little"), ("version", b"3\n")):
            archive.writestr(zipfile.ZipInfo(f"archive/{name}"), data)


def _pickled_matrix(shape: tuple[int, int]) -> bytes:
    """By hand, since the pickler would import torch. Protocol 2 is the last that `weights_only` loading knows."""

    def plain(*values: object) -> bytes:
        return b"".join(pickletools.optimize(pickle.dumps(each, 2))[2:-1] for each in values)

    def named(module: str, name: str) -> bytes:
        return pickle.GLOBAL + f"{module}\n{name}\n".encode()

    def together(*parts: bytes) -> bytes:
        return pickle.MARK + b"".join(parts) + pickle.TUPLE

    storage = together(plain("storage"), named("torch", "FloatStorage"), plain("0", "cpu", shape[0] * shape[1]))
    hooks = named("collections", "OrderedDict") + plain(()) + pickle.REDUCE
    arguments = together(storage, pickle.BINPERSID, plain(0, shape, (shape[1], 1), False), hooks)
    return pickle.PROTO + b"\2" + named("torch._utils", "_rebuild_tensor_v2") + arguments + pickle.REDUCE + pickle.STOP
