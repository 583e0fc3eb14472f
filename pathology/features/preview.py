"""The slide with its tissue outlined and its ink hatched, beside its patches coloured by their embeddings."""

import contextlib
import itertools
from collections.abc import Callable, Iterable
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from pathembed.model.arrays import Vectors
from pathembed.pathology.features.vector_log import VectorLog
from pathembed.pathology.slides.grid import Grid
from pathembed.pathology.slides.outputs.output_folder import is_preview
from pathembed.pathology.slides.tissue.morphology import Mask, resized
from pathembed.pathology.slides.tissue.patch_selection import Selection
from pathembed.pathology.source import Pixels

_SIDE = 900
_GAP = 12
_OUTLINE = (0, 150, 60)
_INK = (255, 190, 0)  # amber: no pen or common stain has it, and it is far lighter than the outline
_HATCH_PERIOD = 6
_LEGEND_SIZE = (140, 46)
_FITTED_PATCHES = 1000


def principal_colours(blocks: Callable[[], Iterable[Vectors]], count: int) -> Pixels:
    """[N,3]: the first three principal components as red, green and blue. Similar patches get similar colours."""
    stride = -(-count // _FITTED_PATCHES)
    sample = np.concatenate([block[::stride].copy() for block in blocks()])
    axes = colour_axes(sample)
    scores = np.concatenate([block @ axes for block in blocks()])
    return as_colours(scores, scores)


def colour_axes(sample: Vectors) -> Vectors:
    """[D,3]: the first three principal components."""
    axes = np.zeros((3, sample.shape[1]), np.float32)
    found = _main_axes(sample - sample.mean(axis=0))[:3]
    axes[: len(found)] = found * np.sign(found.sum(axis=1, keepdims=True))
    return axes.T


def as_colours(scores: Vectors, usual: Vectors) -> Pixels:
    """[N,3], of scores along those axes. The `usual` scores span each channel."""
    low, high = np.percentile(usual, [2, 98], axis=0)
    return np.asarray(30 + 200 * ((scores - low) / np.maximum(high - low, 1e-6)).clip(0, 1), np.uint8)


def _main_axes(centred: Vectors) -> Vectors:
    """By subspace iteration, which takes a tenth of the time of a whole decomposition."""
    basis = np.random.default_rng(0).standard_normal((centred.shape[1], 8), np.float32)
    for _ in range(6):
        basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
    return np.asarray(np.linalg.svd(centred @ basis, full_matrices=False)[2] @ basis.T, np.float32)


def draw_preview(selection: Selection, grid: Grid, vectors: VectorLog) -> Image.Image:
    thumbnail = selection.thumbnail
    zoom = _SIDE / max(thumbnail.pixels.shape[:2])
    size = [max(1, round(side * zoom)) for side in thumbnail.pixels.shape[1::-1]]
    method = cv2.INTER_AREA if zoom < 1 else cv2.INTER_CUBIC
    left = np.asarray(cv2.resize(thumbnail.pixels, size, interpolation=method), np.uint8)
    right = np.repeat(191 + cv2.cvtColor(left, cv2.COLOR_RGB2GRAY)[..., None] // 4, 3, axis=2)

    mask, ink = resized(selection.mask, left.shape), resized(selection.ink, left.shape)
    _outline(left, mask, _OUTLINE, 2)
    if ink.any():
        _hatch(left, ink)
        _add_legend(left, mask | ink)

    scale, margin = grid.downsample / thumbnail.downsample * zoom, grid.overlap / 2
    starts, stops = (
        np.rint((selection.origins + edge) * scale).astype(int).clip(0) for edge in (margin, grid.side - margin)
    )
    colours = principal_colours(vectors.blocks, vectors.count)
    for (x0, y0), (x1, y1), colour in zip(starts, np.maximum(stops, starts + 1), colours, strict=True):
        right[y0:y1, x0:x1] = colour
    return Image.fromarray(np.hstack([left, np.full((size[1], _GAP, 3), 255, np.uint8), right]))


def thumbnail_in_preview(out: Path, name: str) -> Pixels | None:
    """The left half, which shows all of the slide. None if the folder has no preview of it."""
    if is_preview(path := out / f"{name}.png"):
        with contextlib.suppress(OSError, SyntaxError), Image.open(path) as image:  # Pillow's word for a broken PNG
            return np.asarray(image.convert("RGB"))[:, : (image.width - _GAP) // 2]
    return None


def _outline(picture: Pixels, mask: Mask, colour: tuple[int, int, int], thickness: int) -> None:
    contours, _ = cv2.findContours(mask.astype(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)
    cv2.drawContours(picture, contours, -1, colour, thickness)


def _hatch(picture: Pixels, mask: Mask) -> None:
    """What lies under it still shows, so a reader can tell whether it is ink."""
    rows, columns = np.arange(mask.shape[0])[:, None], np.arange(mask.shape[1])
    picture[mask & ((rows + columns) % _HATCH_PERIOD < 2)] = _INK
    _outline(picture, mask, _INK, 1)


def _add_legend(picture: Pixels, occupied: Mask) -> None:
    """In the corner where it hides least."""
    width, height = _LEGEND_SIZE
    legend = np.full((height, width, 3), 255, np.uint8)
    tissue, ink = np.zeros((2, height, width), bool)
    tissue[7:19, 7:25] = ink[26:40, 6:26] = True
    _outline(legend, tissue, _OUTLINE, 2)
    _hatch(legend, ink)
    for text, baseline in (("tissue", 18), ("dropped as ink", 38)):
        cv2.putText(legend, text, (32, baseline), cv2.FONT_HERSHEY_SIMPLEX, 0.42, (0, 0, 0), 1, cv2.LINE_AA)
    corners = itertools.product((np.s_[:height], np.s_[-height:]), (np.s_[:width], np.s_[-width:]))
    place = picture[min(corners, key=lambda corner: occupied[corner].sum())]
    place[:] = legend[: place.shape[0], : place.shape[1]]
