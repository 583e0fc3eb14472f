"""Ending a process that holds a model."""

import os
import sys
from typing import NoReturn


def exit_at_once(status: int) -> NoReturn:
    """Skips the interpreter's shutdown, which TensorFlow's and OpenVINO's threads can turn into an abort."""
    try:
        sys.stderr.flush()
    finally:
        os._exit(status)
