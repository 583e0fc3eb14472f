"""The slide with its tissue outlined, beside its patches coloured by their embeddings."""

from collections.abc import Callable, Iterable

import cv2
import numpy as np
from PIL import Image

from model.engine import PATCH_SIZE, Vectors
from pathology.slides.grid import Grid
from pathology.slides.selection import Selection
from pathology.slides.workspace import VectorLog
from pathology.source import Pixels

_SIDE = 900
_GAP = 12
_OUTLINE = (0, 150, 60)
_FITTED_PATCHES = 1000


def principal_colours(blocks: Callable[[], Iterable[Vectors]], count: int) -> Pixels:
    """[N,3]: the first three principal components as red, green and blue. Similar patches get similar colours."""
    stride = -(-count // _FITTED_PATCHES)
    sample = np.concatenate([block[::stride].copy() for block in blocks()])
    centre = sample.mean(axis=0)
    axes = np.zeros((3, len(centre)), np.float32)
    found = np.linalg.svd(sample - centre, full_matrices=False)[2][:3]
    axes[: len(found)] = found * np.sign(found.sum(axis=1, keepdims=True))
    scores = np.concatenate([(block - centre) @ axes.T for block in blocks()])
    low, high = np.percentile(scores, [2, 98], axis=0)
    return np.asarray(30 + 200 * ((scores - low) / np.maximum(high - low, 1e-6)).clip(0, 1), np.uint8)


def draw_preview(selection: Selection, grid: Grid, vectors: VectorLog) -> Image.Image:
    thumbnail = selection.thumbnail
    zoom = _SIDE / max(thumbnail.pixels.shape[:2])
    size = [max(1, round(side * zoom)) for side in thumbnail.pixels.shape[1::-1]]
    left = cv2.resize(thumbnail.pixels, size, interpolation=cv2.INTER_AREA if zoom < 1 else cv2.INTER_CUBIC)
    right = np.repeat(191 + cv2.cvtColor(left, cv2.COLOR_RGB2GRAY)[..., None] // 4, 3, axis=2)

    mask = cv2.resize(selection.mask.astype(np.uint8) * 255, size) > 127
    cv2.drawContours(
        left, cv2.findContours(mask.astype(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0], -1, _OUTLINE, 2
    )

    scale, margin = grid.downsample / thumbnail.downsample * zoom, (PATCH_SIZE - grid.step) / 2
    starts, stops = (np.rint((selection.origins + edge) * scale).astype(int) for edge in (margin, PATCH_SIZE - margin))
    colours = principal_colours(vectors.blocks, vectors.count)
    for (x0, y0), (x1, y1), colour in zip(starts, np.maximum(stops, starts + 1), colours, strict=True):
        right[y0:y1, x0:x1] = colour
    return Image.fromarray(np.hstack([left, np.full((size[1], _GAP, 3), 255, np.uint8), right]))
