"""The files of `torch.save`, read and written without torch and without running their code.

Since PyTorch 1.6, one is a zip with a pickle and a member for each storage. Before, it was five pickles (three of
preamble, the content, the storages' order) and then each storage after its length.
"""

import collections
import contextlib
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
_TYPES = {
    "Double": "<f8",
    "Float": "<f4",
    "Half": "<f2",
    "Long": "<i8",
    "Int": "<i4",
    "Short": "<i2",
    "Char": "i1",
    "Byte": "u1",
    "Bool": "?",
    "ComplexFloat": "<c8",
    "ComplexDouble": "<c16",
}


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


class ForeignObject:
    """Takes the place of any class or function that a pickle names, and discards whatever it is given.

    Training checkpoints hold such objects beside their tensors. Nothing is imported for them, and none of their code
    runs.
    """

    class_name = "object"

    def __init__(self, *arguments: Any, **options: Any) -> None:
        pass

    def __call__(self, *arguments: Any, **options: Any) -> ForeignObject:
        return self

    def _discard(self, *arguments: Any) -> None:
        pass

    # These are the methods through which a pickle fills an object.
    __setstate__ = __setitem__ = append = extend = add = _discard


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
    def __init__(self, file: IO[bytes], types: dict[str, np.dtype[Any]], skip_objects: bool) -> None:
        super().__init__(file)
        self._types = types
        self._skip_objects = skip_objects

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in _ALLOWED:
            return _ALLOWED[module, name]
        if self._skip_objects:
            return type("ForeignObject", (ForeignObject,), {"class_name": f"{module}.{name}"})
        raise ModelError(f"It holds a {module}.{name}. Only tensors are read, since a pickle's code is never run.")

    def persistent_load(self, reference: Any) -> str:
        _, dtype, key, *_ = reference
        # Newer types, such as float8, are stored as plain bytes, and their tensors become foreign objects.
        self._types[key] = dtype if isinstance(dtype, np.dtype) else np.dtype("u1")
        return str(key)


def read_torch_file(path: Path, skip_objects: bool = False) -> Any:
    """Return what was saved, with a read-only view of the file for each tensor.

    Args:
        path: A file that `torch.save` wrote.
        skip_objects: Whether an object of another class becomes a `ForeignObject`. By default it is an error.

    Raises:
        ModelError: The file is damaged or holds such an object. The message leaves the file's name to the caller.
    """
    with path.open("rb") as file:
        try:
            data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
            read = _from_zip if bytes(data[:2]) == b"PK" else _from_pickles
            content, storages = read(file, data, skip_objects)
            return _with_arrays(content, storages, skip_objects)
        except ModelError:
            raise
        except Exception as error:  # unpickling fails in many ways
            raise ModelError(f"It is cut short, damaged, or not from torch.save ({error}). Copy it again.") from error


def _from_zip(file: IO[bytes], data: memoryview, skip_objects: bool) -> tuple[Any, dict[str, np.ndarray]]:
    archive, types = zipfile.ZipFile(file), dict[str, np.dtype[Any]]()
    members = {each.filename.partition("/")[2]: each for each in archive.infolist()}
    if "byteorder" in members and archive.read(members["byteorder"]) != b"little":
        raise ModelError("It was saved on a big-endian machine. Save it as safetensors.")
    content = _Unpickler(archive.open(members["data.pkl"]), types, skip_objects).load()

    def stored(member: zipfile.ZipInfo) -> bytes | memoryview:
        if member.compress_type != zipfile.ZIP_STORED:
            return archive.read(member)
        start = member.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack_from(data, member.header_offset))
        return data[start : start + member.file_size]

    return content, {key: np.frombuffer(stored(members[f"data/{key}"]), dtype) for key, dtype in types.items()}


def _from_pickles(file: IO[bytes], data: memoryview, skip_objects: bool) -> tuple[Any, dict[str, np.ndarray]]:
    types, storages = dict[str, np.dtype[Any]](), {}
    *_, content, order = (_Unpickler(file, types, skip_objects).load() for _ in range(5))
    start = file.tell()
    for key in order:
        storages[key] = np.frombuffer(data, types[key], struct.unpack_from("<q", data, start)[0], start + 8)
        start += 8 + storages[key].nbytes
    return content, storages


def _with_arrays(content: Any, storages: dict[str, np.ndarray], skip_objects: bool) -> Any:
    if isinstance(content, Mapping):
        return {name: _with_arrays(value, storages, skip_objects) for name, value in content.items()}
    if skip_objects and type(content) in (list, tuple):
        return [_with_arrays(value, storages, skip_objects) for value in content]
    if isinstance(content, _Pickled) and skip_objects:
        with contextlib.suppress(ModelError, ValueError):  # It is a NumPy type, or an array of objects or text.
            return content.as_array()
        return ForeignObject()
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
