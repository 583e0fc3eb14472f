"""Loads NVIDIA's run-time compiler, NVRTC, from its wheel so that cuDNN can find it.

cuDNN 9.10's wheel looks for NVRTC in nvidia/nvrtc/lib, but pip puts it in nvidia/cuda_nvrtc/lib. The dynamic loader
finds a library that is already loaded by its name alone, wherever it came from. JAX's CUDA plugin does the same.
"""

import ctypes
import importlib.util
import logging
from pathlib import Path

log = logging.getLogger(__name__)

_PACKAGE = "nvidia.cuda_nvrtc"
_LIBRARY = "libnvrtc.so.12"


def preload_nvrtc() -> None:
    """Load the NVRTC that pip installed, if there is one. Call this before TensorFlow starts.

    A library that cannot be loaded gives only a warning, because the system may have a copy that works.
    """
    library = _find_library()
    if library is None:
        return
    try:
        ctypes.CDLL(library)  # ctypes never unloads it
    except OSError as error:
        log.warning("NVRTC could not be loaded, so cuDNN may fail: %s. Reinstall nvidia-cuda-nvrtc-cu12.", error)


def _find_library() -> Path | None:
    try:
        package = importlib.util.find_spec(_PACKAGE)
    except ModuleNotFoundError:  # no wheel of NVIDIA's is installed
        return None
    if package is None:
        return None
    for folder in package.submodule_search_locations or ():
        library = Path(folder, "lib", _LIBRARY)
        if library.exists():
            return library
    return None
