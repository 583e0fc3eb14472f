"""Finds each part's tensor. Every tensor must have a part or be known to have none, and its shape must fit."""

import itertools
import re

from pathembed.model.errors import ModelError
from pathembed.model.networks.vit.layouts import Layout
from pathembed.model.networks.vit.structure import Block, Layer, Mlp, PoolingHead, Structure
from pathembed.model.networks.vit.tensors import Tensors


def read_structure(tensors: Tensors, layout: Layout) -> Structure:
    parts = _Parts(tensors, layout)
    structure = parts.structure()
    if others := sorted(
        name for name in tensors.names if name not in parts.used and not re.fullmatch(layout.unused, name)
    ):
        more = f" and {len(others) - 3} more" * (len(others) > 3)
        raise ModelError(
            f"It has tensors that pathembed does not understand: {', '.join(others[:3])}{more}. "
            "They would change its vectors, so it is not run without them."
        )
    return structure


class _Parts:
    def __init__(self, tensors: Tensors, layout: Layout) -> None:
        self._tensors, self._layout, self.used = tensors, layout, set[str]()
        self._width, _, self._side, _ = self._shape(self._take(f"{layout.patches}.weight", 0, 3, 0, 0))

    def structure(self) -> Structure:
        layout, width = self._layout, self._width
        class_token, registers = (self._rows(each) for each in (layout.class_token, layout.registers))
        positions = self._rows(layout.positions) or self._take(layout.positions)
        if layout.class_token and not class_token and not layout.is_timms:
            self._require(layout.class_token)
        pooled_norm = layout.pooled_norm if self._has(f"{layout.pooled_norm}.weight") else None
        has_projection = layout.projection and self._has(f"{layout.projection}.weight")
        return Structure(
            width=width,
            patch_size=self._side,
            patches=self._layer(layout.patches, width, 3, self._side, self._side, needs_bias=not layout.first_norm),
            class_token=class_token,
            registers=registers,
            register_count=self._row_count(registers) if registers else 0,
            positions=positions,
            position_count=self._row_count(positions),
            first_norm=self._layer(layout.first_norm, width) if layout.first_norm else None,
            blocks=self._blocks(),
            final_norm=self._layer(pooled_norm or layout.final_norm, width),
            pools_first=bool(pooled_norm),
            pooling_head=self._pooling_head(),
            projection=self._layer(str(layout.projection), 0, width, needs_bias=False) if has_projection else None,
        )

    def _blocks(self) -> list[Block]:
        """What is optional is in all of them or in none."""
        names = (self._layout.block.format(number) for number in itertools.count())
        starts = list(itertools.takewhile(lambda at: self._has(f"{at}{self._layout.norms[0]}.weight"), names))
        blocks = list(map(self._block, starts))
        parts = {name.removeprefix(at) for at in starts for name in self.used if name.startswith(at)}
        for at, part in itertools.product(starts, sorted(parts)):
            self._require(at + part)
        return blocks

    def _block(self, at: str) -> Block:
        layout, width = self._layout, self._width
        scales = [at + each for each in layout.layer_scales or ()]
        has_scales, outputs = any(map(self._has, scales)), 3 * width // len(layout.attention)
        norms = [at + each for each in layout.query_key_norms or ()]
        has_norms = any(self._has(f"{each}.weight") for each in norms)
        return Block(
            self._layer(at + layout.norms[0], width),
            tuple(self._layer(at + each, outputs, width, needs_bias=False) for each in layout.attention),
            tuple(self._layer(each, 0) for each in norms if has_norms),
            self._dense(at + layout.attention_output, width, width),
            self._mlp(at, layout.norms[1]),
            (self._take(scales[0], width), self._take(scales[1], width)) if has_scales else None,
        )

    def _mlp(self, at: str, norm: str) -> Mlp:
        names = next((each for each in self._layout.mlps if self._has(f"{at}{each[0]}.weight")), self._layout.mlps[0])
        second = self._dense(at + names[-1], self._width, 0)
        inputs, is_unpacked = self._shape(second.weight)[1], len(names) > 2
        first = tuple(self._dense(at + each, inputs if is_unpacked else 0, self._width) for each in names[:-1])
        if (outputs := sum(self._shape(each.weight)[0] for each in first)) not in (inputs, 2 * inputs):
            raise ModelError(
                f"The tensor {first[0].weight} has {outputs} outputs, and {second.weight} {inputs} inputs."
            )
        return Mlp(self._layer(at + norm, self._width), first, second, outputs == 2 * inputs)

    def _pooling_head(self) -> PoolingHead | None:
        if not (head := self._layout.pooling_head) or not self._has(head.prefix + head.probe):
            return None
        at, width = head.prefix, self._width
        return PoolingHead(
            self._take(at + head.probe, 1, 1, width),
            tuple(self._layer(at + name, count * width, width) for name, count in head.attention.items()),
            self._layer(at + head.attention_output, width, width),
            self._mlp(at, head.norm),
        )

    def _dense(self, name: str, *shape: int) -> Layer:
        return self._layer(name, *shape, needs_bias=not self._layout.is_timms)

    def _layer(self, name: str, *shape: int, needs_bias: bool = True) -> Layer:
        """A norm without a bias is not LayerNorm but RMSNorm."""
        stem = name if name.endswith("_") else f"{name}."  # as in in_proj_weight
        weight, bias = self._take(f"{stem}weight", *shape), f"{stem}bias"
        return Layer(weight, self._take(bias, self._shape(weight)[0]) if needs_bias or self._has(bias) else None)

    def _rows(self, name: str | None) -> str | None:
        """Tokens or positions, with or without leading axes of one."""
        if not name or not self._has(name):
            return None
        rank = len(self._shape(name))
        return self._take(name, *(1, 0, self._width)[-rank:])

    def _row_count(self, name: str) -> int:
        return (1, *self._shape(name))[-2]

    def _take(self, name: str, *shape: int) -> str:
        """In `shape`, 0 stands for any length."""
        self._require(name)
        found = self._shape(name)
        if len(found) != len(shape) or any(want and want != have for want, have in zip(shape, found, strict=True)):
            wanted = ", ".join(str(each or "any") for each in shape)
            raise ModelError(f"The tensor {name} has the shape {list(found)}, where [{wanted}] is expected.")
        self.used.add(name)
        return name

    def _require(self, name: str) -> None:
        if not self._has(name):
            stem, dot, end = map(re.escape, name.rpartition("."))
            similar = rf"(\w+\.)?{stem}(_\w+)?{dot}{end}"  # such as module.norm or fc1_x
            renamed = [each for each in self._tensors.names if re.fullmatch(similar, each)]
            instead = f", and has {renamed[0]}, which pathembed does not understand" if renamed else ""
            raise ModelError(
                f"It lacks the tensor {name}{instead}. Either it is no plain ViT, or some of its weights are missing."
            )

    def _has(self, name: str) -> bool:
        return name in self._tensors.names

    def _shape(self, name: str) -> tuple[int, ...]:
        return self._tensors.shape(name)
