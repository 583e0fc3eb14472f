"""Which GPUs are used: those that were asked for and that work."""

import contextlib
import functools
import logging
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import tensorflow as tf

from pathembed.model.engines import cpu
from pathembed.model.errors import ModelError
from pathembed.model.options import ModelOptions

log = logging.getLogger(__name__)

_TRIAL = sys.executable, "-P", str(Path(__file__).with_name("gpu_trial.py")), "GPU"
_TRIAL_SECONDS = 600  # the driver compiles for minutes when a card is newer than TensorFlow
_REMEDY = (
    "See in nvidia-smi whether another program fills it and the driver is 525 or newer, and install the CUDA "
    "libraries with: .venv/bin/pip install --constraint container/constraints-gpu.txt -e '.[gpu]'"
)


@dataclass(frozen=True)
class Gpu:
    number: int  # as in --device gpu:N
    model: str
    capability: tuple[int, int]
    device: str  # TensorFlow's name for it

    def __str__(self) -> str:
        return f"gpu:{self.number} ({self.model})"


def open_gpus(options: ModelOptions) -> list[Gpu]:
    found = tf.config.list_physical_devices("GPU")
    wanted = [] if options.device == "cpu" or options.needs_openvino else _wanted(len(found), options)
    # Another program's process may hold the card already, and a trial would then find it full or busy.
    tried = [] if options.in_users_program or options.on_worker else wanted
    with ThreadPoolExecutor() as pool:
        failed = {n: problem for n, problem in zip(tried, pool.map(_problem_of, tried), strict=True) if problem}
    for number, problem in failed.items():
        report_failure(number, problem, options)
    shown = range(len(found)) if options.in_users_program else wanted
    _show_only([found[number] for number in shown if number not in failed])
    if not (working := [number for number in wanted if number not in failed]):
        return []
    tf.config.experimental.enable_tensor_float_32_execution(False)  # it keeps 10 bits, and is on by default
    try:
        names = dict(zip(tf.config.get_visible_devices("GPU"), tf.config.list_logical_devices("GPU"), strict=False))
    except (RuntimeError, tf.errors.OpError) as error:  # this is where TensorFlow starts
        _show_only([])
        _warn_or_refuse(f"TensorFlow cannot start with its GPUs: {str(error).rstrip('.')}. {_REMEDY}", options)
        return []
    gpus = []
    for number in working:
        if found[number] in names:
            details = tf.config.experimental.get_device_details(found[number])
            model, capability = details.get("device_name", "unnamed"), details.get("compute_capability", (0, 0))
            gpus.append(Gpu(number, model, capability, names[found[number]].name))
        else:
            _warn_or_refuse(f"gpu:{number} is hidden from TensorFlow in this process. Use a new process.", options)
    return gpus


def _show_only(devices: list[tf.config.PhysicalDevice]) -> None:
    """TensorFlow takes memory on each GPU that it sees, and fails altogether if one of them does."""
    with contextlib.suppress(RuntimeError, ValueError):  # it has started already, or a program has set it up
        visible = [each for each in tf.config.get_visible_devices("GPU") if each in devices]
        tf.config.set_visible_devices(visible, "GPU")
        for each in visible:
            tf.config.experimental.set_memory_growth(each, True)


def report_failure(number: int, cause: str, options: ModelOptions) -> None:
    _warn_or_refuse(f"gpu:{number} failed at start: {cause.rstrip('.')}. {_REMEDY}", options)


def precisions_of(gpus: Sequence[Gpu]) -> list[str]:
    """Those that all of them run on tensor cores, the best first, and float32."""
    least = min(each.capability for each in gpus)
    return [*["float16"] * (least >= (7, 0)), *["bfloat16", "tf32"] * (least >= (8, 0)), "float32"]


def _wanted(count: int, options: ModelOptions) -> list[int]:
    given = os.environ.get("CUDA_VISIBLE_DEVICES")
    if not count:
        if given is not None and given.strip() in ("", "-1", "NoDevFiles"):
            if options.needs_gpu:
                raise ModelError(f"--device {options.device} finds no GPU, since CUDA_VISIBLE_DEVICES is {given!r}.")
        elif cpu.may_have_gpu():
            _warn_or_refuse(f"There is an NVIDIA driver, but TensorFlow can use no GPU. {_REMEDY}", options)
        elif options.needs_gpu:
            raise ModelError(
                f"--device {options.device} finds no NVIDIA driver. Install one, or give a container the GPU with "
                "--gpus all. For the CPU, leave out --device."
            )
        return []
    if (number := options.gpu_number) is None:
        # dask-cuda lists every card for every worker, with the worker's own first.
        return [0] if options.on_worker and given else list(range(count))
    if number >= count:
        raise ModelError(f"There is no {options.device}. Choose from {', '.join(f'gpu:{n}' for n in range(count))}.")
    return [number]


@functools.cache
def _problem_of(number: int) -> str | None:
    try:
        done = subprocess.run(
            [*_TRIAL, str(number)], capture_output=True, timeout=_TRIAL_SECONDS, errors="replace", check=False
        )
    except subprocess.TimeoutExpired:
        return f"it did not answer in {_TRIAL_SECONDS} s"
    except OSError:  # there is no interpreter to start, so the model's own check is the only one
        return None
    if not done.returncode:
        return None
    lines = done.stderr.strip().splitlines() or [f"its trial ended with status {done.returncode}"]
    causes = [line for line in lines if re.match(r"F\d{4} |\S+Error: \S", line)]
    return (causes or lines)[-1].strip()[:500]


def _warn_or_refuse(problem: str, options: ModelOptions) -> None:
    if options.needs_gpu:
        raise ModelError(problem)
    log.warning("%s\nThe CPU serves unless another GPU works; --device cpu asks for that.", problem)
