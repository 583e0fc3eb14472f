"""Large timm folders with seeded weights: `python -m benchmarks.stand_ins.timm_folders NAME DIRECTORY`.

They cost what UNI and H-optimus cost, and their vectors mean nothing.
"""

import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file


@dataclass(frozen=True)
class Shape:
    architecture: str
    depth: int
    width: int
    patch: int
    registers: int
    is_gated: bool
    side: int = 224


SHAPES = {
    "vit-l": Shape("vit_large_patch16_224", 24, 1024, 16, 0, is_gated=False),
    "vit-g": Shape("vit_giant_patch14_reg4_dinov2", 40, 1536, 14, 4, is_gated=True),
}
_HIDDEN = 4096


def _tensors(shape: Shape) -> Iterator[tuple[str, np.ndarray]]:
    random, width = np.random.default_rng(0), shape.width

    def drawn(*size: int, mean: float = 0) -> np.ndarray:
        return (random.random(size, np.float32) - 0.5) * 0.07 + mean  # a deviation of 0.02, as timm starts with

    def layer(name: str, *size: int, mean: float = 0) -> list[tuple[str, np.ndarray]]:
        return [(f"{name}.weight", drawn(*size, mean=mean)), (f"{name}.bias", drawn(size[0]))]

    yield "cls_token", drawn(1, 1, width)
    yield "pos_embed", drawn(1, (shape.side // shape.patch) ** 2 + (not shape.registers), width)
    if shape.registers:
        yield "reg_token", drawn(1, shape.registers, width)
    yield from layer("patch_embed.proj", width, 3, shape.patch, shape.patch)
    for block in (f"blocks.{index}" for index in range(shape.depth)):
        yield from layer(f"{block}.attn.qkv", 3 * width, width)
        yield from layer(f"{block}.attn.proj", width, width)
        yield from layer(f"{block}.mlp.fc1", _HIDDEN * (1 + shape.is_gated), width)
        yield from layer(f"{block}.mlp.fc2", width, _HIDDEN)
        for half in (1, 2):
            yield from layer(f"{block}.norm{half}", width, mean=1)
            yield f"{block}.ls{half}.gamma", drawn(width, mean=0.3)
    yield from layer("norm", width, mean=1)


def write(shape: Shape, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    config = {
        "architecture": shape.architecture,
        "num_classes": 0,
        "global_pool": "token",
        "model_args": {"img_size": shape.side, "init_values": 1e-5, "num_classes": 0},
        "pretrained_cfg": {
            "input_size": [3, shape.side, shape.side],
            "mean": [0.485, 0.456, 0.406],
            "std": [0.229, 0.224, 0.225],
        },
    }
    (folder / "config.json").write_text(json.dumps(config))
    save_file(dict(_tensors(shape)), folder / "model.safetensors")


if __name__ == "__main__":
    write(SHAPES[sys.argv[1]], Path(sys.argv[2]))
