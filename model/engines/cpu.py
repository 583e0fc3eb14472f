"""What this machine can do, found without loading TensorFlow."""

import functools
import platform
from pathlib import Path

import openvino as ov


@functools.cache
def _flags() -> frozenset[str]:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return frozenset()
    return frozenset(next((line.split()[2:] for line in lines if line.startswith(("flags", "Features"))), ()))


def name() -> str:
    return str(ov.Core().get_property("CPU", "FULL_DEVICE_NAME")).strip()


def identity() -> str:
    """Equal for CPUs on which OpenVINO makes the same choices."""
    return " ".join([platform.machine(), name(), *sorted(_flags())])


def has_bfloat16() -> bool:
    return "BF16" in ov.Core().get_property("CPU", "OPTIMIZATION_CAPABILITIES")


def is_x86_without_vnni() -> bool:
    """Such a CPU has no instruction for 8-bit dot products."""
    return platform.machine().lower() in ("x86_64", "amd64") and not _flags() & {"avx512_vnni", "avx_vnni", "amx_int8"}


def has_avx512() -> bool:
    return "avx512bw" in _flags()


def may_have_gpu() -> bool:
    """Whether an NVIDIA driver is present, on Linux or under WSL."""
    return Path("/dev/nvidiactl").exists() or Path("/dev/dxg").exists()
