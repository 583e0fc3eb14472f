"""What passes between a reader process and its parent, over a socket of their own for each piece of work.

The parent sends the work. The reader answers with blocks of patches, and then with the work's result or its error.
"""

import math
import pickle
import socket
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from pathembed.model.arrays import Patches
from pathembed.pathology.source import Pixels

type Work[R] = Callable[[], Generator[Pixels, None, R]]  # it must survive pickling

_LENGTH_BYTES = 8


class End(NamedTuple):
    result: Any = None
    error: Exception | None = None


class _Block(NamedTuple):
    shape: tuple[int, ...]  # its pixels follow


def send(connection: socket.socket, message: object) -> None:
    head = pickle.dumps(_Block(message.shape) if isinstance(message, np.ndarray) else message)
    connection.sendall(len(head).to_bytes(_LENGTH_BYTES) + head)
    if isinstance(message, np.ndarray):
        connection.sendall(message.data)


def receive(connection: socket.socket) -> Any:
    """Raises EOFError if the other process has gone."""
    message = pickle.loads(_read(connection, int.from_bytes(_read(connection, _LENGTH_BYTES).data)).data)
    return _read(connection, math.prod(message.shape)).reshape(message.shape) if type(message) is _Block else message


def _read(connection: socket.socket, size: int) -> Patches:
    """As a rule in one call, during which the GIL is free."""
    data, filled = np.empty(size, np.uint8), 0
    while filled < size:
        if not (count := connection.recv_into(data.data[filled:], 0, socket.MSG_WAITALL)):
            raise EOFError
        filled += count
    return data
