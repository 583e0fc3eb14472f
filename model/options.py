"""The choices that decide which model runs, and how."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from pathembed.model.arrays import Patches

DEFAULT_MODEL = "efficientnet-lite0"
PATCH_SIZE = 224

EngineName = Literal["auto", "tensorflow", "openvino"]
Precision = Literal["auto", "float32", "bfloat16", "int8"]


@dataclass(frozen=True, eq=False)
class ModelOptions:
    model: str = DEFAULT_MODEL
    engine: EngineName = "auto"
    precision: Precision = "auto"
    calibration: "Patches | None" = None  # for int8; drawn tissue if absent
    cache_dir: Path | None = None
    threads: int | None = None  # of the process that loads it; by default, as many as it has cores

    @property
    def calibration_sha256(self) -> str:
        return "" if self.calibration is None else hashlib.sha256(self.calibration.tobytes()).hexdigest()
