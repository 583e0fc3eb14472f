"""The choices that decide which model runs, and how."""

from dataclasses import dataclass
from typing import Literal

DEFAULT_MODEL = "efficientnet-lite0"

EngineName = Literal["auto", "tensorflow", "openvino"]
Precision = Literal["auto", "float32", "bfloat16", "int8"]


@dataclass(frozen=True)
class ModelOptions:
    model: str = DEFAULT_MODEL
    engine: EngineName = "auto"
    precision: Precision = "auto"
