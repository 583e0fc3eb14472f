"""Tiny seeded ViTs, written as timm and transformers write theirs. `plain_vit.py` gives their vectors."""

import contextlib
import json
import math
import pickle
import re
import zipfile
from dataclasses import dataclass

import numpy as np
from safetensors.numpy import load_file, save_file


@dataclass(frozen=True)
class Tiny:
    width: int = 32
    depth: int = 2
    heads: int = 4
    patch: int = 32
    size: int = 224  # of the input
    grid: int | None = None  # the side of the stored table of positions, if it is not the input's
    class_token: bool = True
    registers: int = 0
    prefix_positions: int = 1  # the table's rows before the grid
    antialiases: bool = True
    layer_scale: bool = False
    swiglu: bool = False
    unpacked: bool = False  # SwiGLU's first layer, in timm's folder
    qkv_bias: bool = True
    qk_norm: bool = False
    fc_norm: bool = False  # the final norm comes after the pooling
    first_norm: bool = False  # and then the patches have no bias
    attention_pooling: bool = False
    projection: int = 0
    activation: str = "gelu"
    epsilon: float = 1e-6
    mean: tuple = (0.485, 0.456, 0.406)
    std: tuple = (0.229, 0.224, 0.225)
    seed: int = 0

    def tensors(self):
        """Under timm's names where it has them, and scaled so that each one moves the vector."""
        random, width, found = np.random.default_rng(self.seed), self.width, {}

        def draw(name, *shape, centre=0.0, spread=1.0):
            found[name] = (centre + spread * random.standard_normal(shape)).astype(np.float32)

        def dense(name, outputs, *inputs, bias=True):
            draw(f"{name}.weight", outputs, *inputs, spread=1.3 / math.sqrt(math.prod(inputs)))
            if bias:
                draw(f"{name}.bias", outputs, spread=0.2)

        def norm(name, width=width):
            draw(f"{name}.weight", width, centre=1, spread=0.2)
            draw(f"{name}.bias", width, spread=0.2)

        def attention_and_mlp(at, swiglu):
            dense(f"{at}.attn.qkv", 3 * width, width, bias=self.qkv_bias)
            dense(f"{at}.attn.proj", width, width)
            norm(f"{at}.norm2")
            dense(f"{at}.mlp.fc1", width * (4 if swiglu else 2), width)
            dense(f"{at}.mlp.fc2", width, 2 * width)

        dense("patch_embed.proj", width, 3, self.patch, self.patch, bias=not self.first_norm)
        draw("pos_embed", 1, self.prefix_positions + (self.grid or self.size // self.patch) ** 2, width)
        for name, count in (("cls_token", int(self.class_token)), ("reg_token", self.registers)):
            if count:
                draw(name, 1, count, width)
        for at in (f"blocks.{number}" for number in range(self.depth)):
            norm(f"{at}.norm1")
            attention_and_mlp(at, self.swiglu)
            for name in ("q_norm", "k_norm") * self.qk_norm:
                norm(f"{at}.attn.{name}", width // self.heads)
            for name in ("ls1", "ls2") * self.layer_scale:
                draw(f"{at}.{name}.gamma", width, centre=0.8, spread=0.3)
        for name in ("fc_norm" if self.fc_norm else "norm", *["norm_pre"] * self.first_norm):
            norm(name)
        if self.attention_pooling:
            draw("pool.probe", 1, 1, width)
            attention_and_mlp("pool", swiglu=False)
        if self.projection:
            dense("projection", self.projection, width, bias=False)
        return found


def write_timm(folder, architecture="vit_small_patch16_224", *, model_args=None, tag="", **sizes):
    """`sizes` are Tiny's fields. Unless `model_args` are given, they state the heads."""
    tiny = Tiny(**sizes)
    config = {
        "architecture": architecture,
        "model_args": {"num_heads": tiny.heads} if model_args is None else model_args,
        "pretrained_cfg": {"tag": tag, "input_size": [3, tiny.size, tiny.size], "mean": tiny.mean, "std": tiny.std},
    }
    return _write(folder, dict(_as_timm_stores(tiny)), config=config)


def _as_timm_stores(tiny):
    for name, values in tiny.tensors().items():
        if name.startswith("pool.attn.qkv"):
            yield name.replace("pool.attn.qkv", "attn_pool.q"), values[: tiny.width]
            yield name.replace("pool.attn.qkv", "attn_pool.kv"), values[tiny.width :]
        elif name.startswith("pool"):
            yield (
                re.sub(r"^pool(\.attn)?", "attn_pool", name).replace("probe", "latent").replace("norm2", "norm"),
                values,
            )
        elif tiny.unpacked and "fc1" in name:
            yield from zip((name.replace("fc1", each) for each in ("fc1_g", "fc1_x")), np.split(values, 2), strict=True)
        else:
            yield name, values


_DINOV2 = {
    "patch_embed.proj": "embeddings.patch_embeddings.projection",
    "cls_token": "embeddings.cls_token",
    "reg_token": "embeddings.register_tokens",
    "pos_embed": "embeddings.position_embeddings",
    "^blocks": "encoder.layer",
    r"attn\.(query|key|value)": r"attention.attention.\1",
    r"attn\.proj": "attention.output.dense",
    r"ls(\d).gamma": r"layer_scale\1.lambda1",
    r"^norm\.": "layernorm.",
}
_SWIGLU = {"fc1": "weights_in", "fc2": "weights_out"}
_VIT = _DINOV2 | {
    "norm1": "layernorm_before",
    "norm2": "layernorm_after",
    "mlp.fc1": "intermediate.dense",
    "mlp.fc2": "output.dense",
}
_TOWER = {
    "patch_embed.proj": "embeddings.patch_embedding",
    "cls_token": "embeddings.class_embedding",
    "pos_embed": "embeddings.position_embedding.weight",
    "^norm_pre": "pre_layrnorm",
    r"^norm\.": "post_layernorm.",
    r"^pool.attn.qkv\.": "head.attention.in_proj_",
    "^pool.attn.proj": "head.attention.out_proj",
    "^pool.norm2": "head.layernorm",
    "^pool": "head",
    "^blocks": "encoder.layers",
    r"norm(\d)": r"layer_norm\1",
    r"attn\.proj": "self_attn.out_proj",
    r"attn\.(q|k|v)(uery|ey|alue)": r"self_attn.\1_proj",
}


def write_transformers(folder, model_type, *, prefix="", config=None, **sizes):
    """`sizes` are Tiny's fields, and must suit the type. `config` is added to the vision tower's."""
    tiny, is_tower, tensors = Tiny(**sizes), model_type.startswith(("siglip", "clip")), {}
    names = _TOWER if is_tower else _VIT if model_type.startswith("vit") else _DINOV2 | (_SWIGLU if tiny.swiglu else {})
    for name, values in _with_separate_qkv(tiny.tensors()):
        for old, new in names.items():
            name = re.sub(old, new, name)
        if is_tower and "embedding" in name and "patch" not in name:
            values = values.squeeze()
        tensors[f"visual_{name}" if name.startswith("projection") else prefix + name] = values
    tower = {"hidden_size": tiny.width, "num_hidden_layers": tiny.depth, "num_attention_heads": tiny.heads}
    tower |= {"image_size": tiny.grid * tiny.patch if tiny.grid else tiny.size, **(config or {})}
    if model_type in ("siglip", "clip"):
        tower = {"vision_config": tower}
        tensors |= {"logit_scale": np.ones(1, np.float32), "text_model.final_layer_norm.bias": np.ones(8, np.float32)}
    preprocessor = {"size": {"height": tiny.size, "width": tiny.size}, "image_mean": tiny.mean, "image_std": tiny.std}
    return _write(folder, tensors, config={"model_type": model_type, **tower}, preprocessor_config=preprocessor)


def _with_separate_qkv(tensors):
    for name, values in tensors.items():
        if name.startswith("blocks") and "qkv" in name:
            for part, third in zip(("query", "key", "value"), np.split(values, 3), strict=True):
                yield name.replace("qkv", part), third
        else:
            yield name, values


def _write(folder, tensors, **documents):
    folder.mkdir(parents=True, exist_ok=True)
    save_file(tensors, folder / "model.safetensors")
    for name, document in documents.items():
        (folder / f"{name}.json").write_text(json.dumps(document))
    return folder


def shard(folder, names=("model-1-of-2.safetensors", "model-2-of-2.safetensors")):
    """Replaces model.safetensors, and gives the last shard."""
    tensors = _taken_from(folder)
    places = {name: names[number % len(names)] for number, name in enumerate(tensors)}
    for file in names:
        save_file({name: each for name, each in tensors.items() if places[name] == file}, folder / file)
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": places}))
    return folder / names[-1]


def write_torch_file(folder):
    """Replace model.safetensors with pytorch_model.bin, and return that file."""
    return torch_save(_taken_from(folder), folder / "pytorch_model.bin")


@dataclass(frozen=True)
class PickledCall:
    """An object that a pickle would build by calling `module.name(*arguments)`, and then give its `state`."""

    module: str
    name: str
    arguments: tuple = ()
    state: dict | None = None


def torch_save(content, path):
    """Write what `torch.save` does, but in the pickle's text protocol. Arrays become tensors. Return the path."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("archive/data.pkl", _pickled(content, archive) + pickle.STOP)
    return path


def _pickled(value, archive):
    if isinstance(value, dict):
        entries = [_pickled(key, archive) + _pickled(entry, archive) for key, entry in value.items()]
        return pickle.MARK + b"".join(entries) + pickle.DICT
    if isinstance(value, list):
        return pickle.MARK + b"".join(_pickled(entry, archive) for entry in value) + pickle.LIST
    if isinstance(value, PickledCall):
        call = f"c{value.module}\n{value.name}\n".encode() + _pickled(value.arguments, archive) + pickle.REDUCE
        return call + _pickled(value.state, archive) + pickle.BUILD if value.state else call
    if not isinstance(value, np.ndarray):
        return pickle.dumps(value, 0).removesuffix(pickle.STOP)
    key = len(archive.namelist())
    archive.writestr(f"archive/data/{key}", value.tobytes())
    kind = {"float32": "Float", "bfloat16": "BFloat16"}[value.dtype.name]
    storage = f"(Vstorage\nctorch\n{kind}Storage\nV{key}\nVcpu\nI{value.size}\ntQ"
    strides = tuple(stride // value.itemsize for stride in value.strides)
    layout = b"".join(_pickled(part, archive) for part in (0, value.shape, strides, False, {}))
    return f"ctorch._utils\n_rebuild_tensor_v2\n({storage}".encode() + layout + b"tR"


def write_adapter(folder, tensors, **settings):
    """Write a LoRA adapter of rank 2 and alpha 6 as PEFT does. `settings` are added to its config."""
    save_file(
        {f"base_model.model.{name}": values for name, values in tensors.items()}, folder / "adapter_model.safetensors"
    )
    config = {"peft_type": "LORA", "r": 2, "lora_alpha": 6, "base_model_name_or_path": "stranger/encoder"}
    (folder / "adapter_config.json").write_text(json.dumps(config | settings))
    return folder


def lora_layer(layer, outputs, inputs, rank=2, seed=0):
    """Return seeded tensors A and B for one dense layer, under PEFT's names."""
    random = np.random.default_rng(seed)
    return {
        f"{layer}.lora_A.weight": random.normal(0, 0.1, (rank, inputs)).astype(np.float32),
        f"{layer}.lora_B.weight": random.normal(0, 0.1, (outputs, rank)).astype(np.float32),
    }


def _taken_from(folder):
    tensors = load_file(folder / "model.safetensors")
    (folder / "model.safetensors").unlink()
    return tensors


@contextlib.contextmanager
def editing(path):
    """A JSON or safetensors file as a dictionary, which is written back."""
    if path.suffix == ".json":
        yield (content := json.loads(path.read_text()))
        path.write_text(json.dumps(content))
    else:
        yield (content := load_file(path))
        save_file(content, path)
