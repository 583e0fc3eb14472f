"""Which tensor plays which part."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Layer:
    weight: str
    bias: str | None


@dataclass(frozen=True)
class Mlp:
    norm: Layer
    first: tuple[Layer, ...]  # one; or SwiGLU's gate and value, if they are stored apart
    second: Layer
    is_gated: bool  # SwiGLU


@dataclass(frozen=True)
class Block:
    norm: Layer
    attention: tuple[Layer, ...]  # query, key and value; or the three as one
    query_key_norms: tuple[Layer, ...]  # both or neither, over each head
    attention_output: Layer
    mlp: Mlp
    layer_scales: tuple[str, str] | None


@dataclass(frozen=True)
class PoolingHead:
    probe: str
    attention: tuple[Layer, ...]
    attention_output: Layer
    mlp: Mlp


@dataclass(frozen=True)
class Structure:
    width: int
    patch_size: int
    patches: Layer
    class_token: str | None
    registers: str | None
    register_count: int
    positions: str
    position_count: int
    first_norm: Layer | None
    blocks: list[Block]
    final_norm: Layer
    pools_first: bool  # and then applies the final norm
    pooling_head: PoolingHead | None
    projection: Layer | None

    @property
    def prefix_tokens(self) -> int:
        return bool(self.class_token) + self.register_count
