"""The vectors of a `Tiny`, in NumPy, one image and one head at a time. It shares no code with the product.

From the definitions: ViT (Dosovitskiy 2021, equations 1 to 4), LayerScale (Touvron 2021), SwiGLU (Shazeer 2020),
registers (Darcet 2024), attention pooling (Zhai 2022), norms of queries and keys (Dehghani 2023) and cubic convolution
(Keys 1981).
"""

import math

import numpy as np
from PIL import Image

ACTIVATIONS = {
    "gelu": lambda x: x * (1 + np.vectorize(math.erf)(x / math.sqrt(2))) / 2,
    "gelu_tanh": lambda x: x * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))) / 2,
    "quick_gelu": lambda x: x / (1 + np.exp(-1.702 * x)),
    "silu": lambda x: x / (1 + np.exp(-x)),
    "relu": lambda x: np.maximum(x, 0),
}


def vectors_of(tiny, images, pooling="cls", stored_as=np.float32):
    """From uint8 [N,S,S,3]."""
    network = _Network(tiny, {name: each.astype(stored_as).astype(float) for name, each in tiny.tensors().items()})
    return np.array([network.pooled(network.tokens(image), pooling) for image in images])


def relative_error(vectors, expected):
    assert np.shape(vectors) == np.shape(expected)
    return (np.linalg.norm(vectors - expected, axis=1) / np.linalg.norm(expected, axis=1)).max()


class _Network:
    def __init__(self, tiny, weights):
        self.tiny, self.weights = tiny, weights

    def tokens(self, image):
        tiny, weights, step = self.tiny, self.weights, self.tiny.patch
        planes = ((image / 255 - tiny.mean) / tiny.std).transpose(2, 0, 1)
        starts = range(0, tiny.size - step + 1, step)
        patches = np.array([planes[:, y : y + step, x : x + step].ravel() for y in starts for x in starts])
        table = weights["pos_embed"][0]
        patches = self.linear("patch_embed.proj", patches) + self.grid(table[tiny.prefix_positions :], len(starts))
        z = np.vstack([*(weights[each][0] for each in ("cls_token", "reg_token") if each in weights), patches])
        z[: tiny.prefix_positions] += table[: tiny.prefix_positions]
        if tiny.first_norm:
            z = self.norm("norm_pre", z)
        for at in (f"blocks.{number}" for number in range(tiny.depth)):
            normed = self.norm(f"{at}.norm1", z)
            z = z + weights.get(f"{at}.ls1.gamma", 1) * self.attention(at, normed, normed)
            z = z + weights.get(f"{at}.ls2.gamma", 1) * self.mlp(at, z)
        return z if tiny.fc_norm else self.norm("norm", z)

    def pooled(self, z, pooling):
        patches = z[self.tiny.class_token + self.tiny.registers :]
        if pooling == "attention":
            h = self.attention("pool", self.weights["pool.probe"][0], patches)
            parts = h + self.mlp("pool", h)
        else:
            first, mean = z[0], patches.mean(axis=0)
            parts = np.array({"cls": [first], "mean": [mean], "cls+mean": [first, mean]}[pooling])
        if self.tiny.fc_norm:
            parts = self.norm("fc_norm", parts)
        return (self.linear("projection", parts) if self.tiny.projection else parts).ravel()

    def attention(self, at, askers, z):
        q, _, _ = np.hsplit(self.linear(f"{at}.attn.qkv", askers), 3)
        _, k, v = np.hsplit(self.linear(f"{at}.attn.qkv", z), 3)
        heads = []
        for own in np.split(np.arange(self.tiny.width), self.tiny.heads):
            queries, keys = q[:, own], k[:, own]
            if self.tiny.qk_norm and at != "pool":
                queries, keys = self.norm(f"{at}.attn.q_norm", queries), self.norm(f"{at}.attn.k_norm", keys)
            scores = np.exp(queries @ keys.T / math.sqrt(len(own)))
            heads.append(scores / scores.sum(axis=1, keepdims=True) @ v[:, own])
        return self.linear(f"{at}.attn.proj", np.hstack(heads))

    def mlp(self, at, z):
        hidden = self.linear(f"{at}.mlp.fc1", self.norm(f"{at}.norm2", z))
        if self.tiny.swiglu and at != "pool":
            gate, value = np.hsplit(hidden, 2)
            return self.linear(f"{at}.mlp.fc2", ACTIVATIONS["silu"](gate) * value)
        return self.linear(f"{at}.mlp.fc2", ACTIVATIONS[self.tiny.activation](hidden))

    def linear(self, name, z):
        matrix = self.weights[f"{name}.weight"]
        return z @ matrix.reshape(len(matrix), -1).T + self.weights.get(f"{name}.bias", 0)

    def norm(self, name, z):
        standard = (z - z.mean(axis=1, keepdims=True)) / np.sqrt(z.var(axis=1, keepdims=True) + self.tiny.epsilon)
        return standard * self.weights[f"{name}.weight"] + self.weights[f"{name}.bias"]

    def grid(self, rows, side):
        stored = math.isqrt(len(rows))
        resize = _by_pillow if self.tiny.antialiases else _by_four_taps
        return np.array([resize(plane.reshape(stored, stored), side).ravel() for plane in rows.T]).T


def _by_pillow(plane, side):
    return np.asarray(Image.fromarray(plane.astype(np.float32)).resize((side, side), Image.Resampling.BICUBIC))


def _by_four_taps(plane, side, a=-0.75):
    for _ in range(2):
        padded, rows = np.pad(plane, ((2, 2), (0, 0)), "edge"), []
        for row in range(side):
            below, t = divmod((row + 0.5) * len(plane) / side - 0.5, 1)
            near = [(a + 2) * s**3 - (a + 3) * s**2 + 1 for s in (t, 1 - t)]
            far = [a * s**3 - 5 * a * s**2 + 8 * a * s - 4 * a for s in (1 + t, 2 - t)]
            rows.append([far[0], *near, far[1]] @ padded[int(below) + 1 : int(below) + 5])
        plane = np.array(rows).T
    return plane
