"""How a caller learns where the time goes."""

import contextlib
from collections.abc import Callable

Stopwatch = Callable[[str], contextlib.AbstractContextManager[object]]  # takes a stage's name


def untimed(_stage: str) -> contextlib.AbstractContextManager[object]:
    return contextlib.nullcontext()
