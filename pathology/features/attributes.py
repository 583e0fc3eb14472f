"""HDF5 attributes and coordinates as plain values, in whichever types their writer chose."""

import math

import h5py
import numpy as np
from numpy.typing import NDArray


def text(holder: h5py.HLObject, name: str) -> str | None:
    value = holder.attrs.get(name)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else None


def numbers(holder: h5py.HLObject, name: str) -> list[float]:
    """None of them may be zero: that is how some writers say that they do not know."""
    try:
        values: list[float] = np.ravel(holder.attrs.get(name, ())).astype(float).tolist()
    except ValueError, TypeError:  # such as TRIDENT's "None"
        return []
    return values if all(0 < each < math.inf for each in values) else []


def number(holder: h5py.HLObject, name: str) -> float | None:
    return next(iter(numbers(holder, name)), None)


def whole(holder: h5py.HLObject, name: str) -> int | None:
    return round(number(holder, name) or 0) or None


def points(dataset: h5py.HLObject) -> NDArray[np.float64]:
    """Raises ValueError."""
    values = np.asarray(dataset, np.float64) if isinstance(dataset, h5py.Dataset) else np.empty((1,))
    values = values[0] if values.ndim == 3 and len(values) == 1 else values
    if values.size and (values.shape[1:] != (2,) or not (np.abs(values) < 2**40).all()):
        raise ValueError(f"its coords are not finite pairs of x and y: their shape is {values.shape}")
    return values.reshape(-1, 2)
