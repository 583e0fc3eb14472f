"""The choices that decide which model runs, and how."""

import hashlib
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self, get_args

from pathembed.model.errors import ModelError

if TYPE_CHECKING:
    from pathembed.model.arrays import Patches

DEFAULT_MODEL = "efficientnet-lite0"
PATCH_SIZE = 224  # of a SavedModel; :predict takes it for every model

EngineName = Literal["auto", "tensorflow", "openvino"]
Precision = Literal["auto", "float32", "tf32", "float16", "bfloat16", "int8"]
NAMED_PRECISIONS: tuple[Precision, ...] = get_args(Precision)[1:]
Pooling = Literal["cls", "mean", "cls+mean", "attention"]
Colour = tuple[float, float, float]  # red, green and blue, for values in 0..1


@dataclass(frozen=True)
class VitChoices:
    """For a timm or transformers folder, in place of what it states or leaves out."""

    pooling: Pooling | None = None
    heads: int | None = None
    mean: Colour | None = None
    std: Colour | None = None

    def __post_init__(self) -> None:
        if self.pooling not in (None, *get_args(Pooling)):
            raise ModelError(f"--pooling is {self.pooling!r}. Give one of {', '.join(get_args(Pooling))}.")
        if self.heads is not None and self.heads not in range(1, 1025):
            raise ModelError(f"--heads is {self.heads}. Give the number of attention heads, such as 16.")
        if (self.mean is None) != (self.std is None):
            raise ModelError("--mean and --std go together. Give both.")

    @classmethod
    def parse(cls, pooling: Pooling | None, heads: int | None, mean: object, std: object) -> Self:
        return cls(pooling, heads, _colour("--mean", mean), _colour("--std", std))


def _colour(flag: str, given: object) -> Colour | None:
    """From text or numbers: three values, or one for all."""
    if given is None:
        return None
    try:
        values = re.split(r"[\s,;]+", given.strip("[]() ")) if isinstance(given, str) else given
        numbers = list(map(float, values if isinstance(values, Iterable) else [str(values)]))
        red, green, blue = numbers * 3 if len(numbers) == 1 else numbers
    except ValueError, TypeError:
        red = green = blue = -1
    if not all(0 <= each <= 1 for each in (red, green, blue)):
        raise ModelError(f"{flag} is {given!r}. Give red, green and blue from 0 to 1, such as 0.485,0.456,0.406.")
    return red, green, blue


def default_cache_folder() -> Path:
    """Return this user's cache folder, which need not exist yet."""
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  (never raises)
    return Path(caches, "pathembed")


@dataclass(frozen=True, eq=False)
class ModelOptions:
    model: str = DEFAULT_MODEL
    engine: EngineName = "auto"
    precision: Precision = "auto"
    calibration: Patches | None = None  # for int8; drawn tissue if absent
    cache_dir: Path | None = None
    threads: int | None = None  # of the process that loads it; by default, as many as it has cores
    device: str = "auto"
    on_worker: bool = False  # of a cluster, which has a worker for each GPU
    in_users_program: bool = False  # whose own TensorFlow code may want the GPUs that we do not
    vit: VitChoices = field(default_factory=VitChoices)
    required_sha256: str | None = None  # a model with another hash is refused before any of it runs
    # By a model's hash, the precision of the vectors that the output already holds. `auto` continues in it.
    begun_precisions: Mapping[str, Precision] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not re.fullmatch(r"auto|cpu|gpu(:[0-9]{1,4})?", self.device):
            raise ModelError(f"--device is {self.device!r}. Give auto, cpu, gpu, or gpu:N with N from 0.")
        if self.engine not in get_args(EngineName):
            raise ModelError(f"--engine is {self.engine!r}. Give one of {', '.join(get_args(EngineName))}.")
        if self.precision not in get_args(Precision):
            raise ModelError(f"--precision is {self.precision!r}. Give one of {', '.join(get_args(Precision))}.")
        if self.engine == "tensorflow" and self.precision == "int8":
            raise ModelError("The TensorFlow engine has no int8. Leave out --engine.")
        if self.engine == "openvino" and self.precision in ("float16", "tf32"):
            raise ModelError(f"The OpenVINO engine has no {self.precision}. Leave out --engine.")
        if self.needs_gpu and self.needs_openvino:
            choice = "--precision int8" if self.precision == "int8" else "--engine openvino"
            raise ModelError(f"{choice} runs on the CPU alone. Leave out either it or --device {self.device}.")

    @property
    def needs_openvino(self) -> bool:
        return self.engine == "openvino" or self.precision == "int8"

    @property
    def needs_tensorflow(self) -> bool:
        return self.engine == "tensorflow" or self.precision in ("float16", "tf32")

    @property
    def needs_gpu(self) -> bool:
        return self.device.startswith("gpu")

    @property
    def gpu_number(self) -> int | None:
        return int(self.device.partition(":")[2]) if ":" in self.device else None

    @property
    def cache_folder(self) -> Path:
        return self.cache_dir or default_cache_folder()

    @property
    def calibration_sha256(self) -> str:
        return "" if self.calibration is None else hashlib.sha256(self.calibration.tobytes()).hexdigest()
