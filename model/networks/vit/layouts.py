"""What each library calls each part of the network."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class HeadLayout:
    """Attention pooling. Its MLP is named as a block's."""

    prefix: str
    probe: str
    attention: dict[str, int]  # how many of query, key and value each layer gives
    attention_output: str
    norm: str


@dataclass(frozen=True)
class Layout:
    """A layer is named without its `.weight` and `.bias`. Of several names, the first that exists counts."""

    prefixes: tuple[str, ...]  # those that the library itself puts before the encoder's names
    patches: str
    class_token: str | None
    positions: str
    block: str
    norms: tuple[str, str]
    attention: tuple[str, ...]  # query, key and value; or the three as one
    attention_output: str
    mlps: tuple[tuple[str, ...], ...]  # two layers; or SwiGLU's gate, its value, and the second layer
    final_norm: str
    unused: str  # a pattern for whole names
    registers: str | None = None
    layer_scales: tuple[str, str] | None = None
    first_norm: str | None = None
    query_key_norms: tuple[str, str] | None = None
    pooled_norm: str | None = None  # after the pooling, in place of the final norm
    pooling_head: HeadLayout | None = None
    projection: str | None = None  # lies beside the first of the prefixes
    is_timms: bool = False  # whose class token and biases are optional
    renamings: tuple[tuple[str, str], ...] = ()  # patterns for other names of the same layers, with their replacements


# Recent transformers renames layers as it loads them. Its save_pretrained() restores the old names, but state_dict()
# and PEFT's adapters have the new ones.
_ATTENTION_RENAMINGS = (
    (r"\.attention\.q_proj\.", ".attention.attention.query."),
    (r"\.attention\.k_proj\.", ".attention.attention.key."),
    (r"\.attention\.v_proj\.", ".attention.attention.value."),
    (r"\.attention\.o_proj\.", ".attention.output.dense."),
)

TIMM = Layout(
    prefixes=(),
    patches="patch_embed.proj",
    class_token="cls_token",
    registers="reg_token",
    positions="pos_embed",
    block="blocks.{}.",
    norms=("norm1", "norm2"),
    attention=("attn.qkv",),
    attention_output="attn.proj",
    layer_scales=("ls1.gamma", "ls2.gamma"),
    query_key_norms=("attn.q_norm", "attn.k_norm"),
    mlps=(("mlp.fc1", "mlp.fc2"), ("mlp.fc1_g", "mlp.fc1_x", "mlp.fc2")),
    final_norm="norm",
    pooled_norm="fc_norm",
    pooling_head=HeadLayout("attn_pool.", "latent", {"q": 1, "kv": 2}, "proj", "norm"),
    unused=r"head\..*|mask_token",
    is_timms=True,
)
DINOV2 = Layout(
    prefixes=("dinov2.", "dinov2_with_registers."),
    patches="embeddings.patch_embeddings.projection",
    class_token="embeddings.cls_token",
    registers="embeddings.register_tokens",
    positions="embeddings.position_embeddings",
    block="encoder.layer.{}.",
    norms=("norm1", "norm2"),
    attention=("attention.attention.query", "attention.attention.key", "attention.attention.value"),
    attention_output="attention.output.dense",
    layer_scales=("layer_scale1.lambda1", "layer_scale2.lambda1"),
    mlps=(
        ("mlp.fc1", "mlp.fc2"),
        ("mlp.weights_in", "mlp.weights_out"),
        ("mlp.gate_proj", "mlp.up_proj", "mlp.weights_out"),
    ),
    renamings=(*_ATTENTION_RENAMINGS, (r"\.mlp\.down_proj\.", ".mlp.weights_out.")),
    final_norm="layernorm",
    unused=r"(\w+\.)?(embeddings\.mask_token|pooler\.dense\.\w+)|classifier\..*|decoder\.0\.(weight|bias)",
)
VIT = replace(
    DINOV2,
    prefixes=("vit.",),
    registers=None,
    norms=("layernorm_before", "layernorm_after"),
    layer_scales=None,
    mlps=(("intermediate.dense", "output.dense"),),
    renamings=(
        *_ATTENTION_RENAMINGS,
        (r"^layers\.", "encoder.layer."),
        (r"\.mlp\.fc1\.", ".intermediate.dense."),
        (r"\.mlp\.fc2\.", ".output.dense."),
    ),
)
SIGLIP = Layout(
    prefixes=("vision_model.",),
    patches="embeddings.patch_embedding",
    class_token=None,
    positions="embeddings.position_embedding.weight",
    block="encoder.layers.{}.",
    norms=("layer_norm1", "layer_norm2"),
    attention=("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
    attention_output="self_attn.out_proj",
    mlps=(("mlp.fc1", "mlp.fc2"),),
    final_norm="post_layernorm",
    pooling_head=HeadLayout("head.", "probe", {"attention.in_proj_": 3}, "attention.out_proj", "layernorm"),
    unused=r"text_.*|logit_\w+|.*\.position_ids|classifier\..*",
)
CLIP = replace(
    SIGLIP,
    class_token="embeddings.class_embedding",
    first_norm="pre_layrnorm",
    pooling_head=None,
    projection="visual_projection",
)
