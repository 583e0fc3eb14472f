"""Draws H&E-like pictures, for checks and demonstrations where no real tissue is at hand."""

import cv2
import numpy as np
from numpy.typing import NDArray

from pathembed.model.arrays import Patches
from pathembed.model.options import PATCH_SIZE

# Optical density of each stain in red, green and blue (Ruifrok and Johnston, 2001).
_HAEMATOXYLIN = np.array([0.65, 0.70, 0.29], np.float32)
_EOSIN = np.array([0.07, 0.99, 0.11], np.float32)
_GLASS = 243


def draw_tissue(width: int, height: int, seed: int = 0) -> NDArray[np.uint8]:
    """[height,width,3]: fibrous pink stroma, crowds of purple nuclei and clear spaces, as at 0.5 µm a pixel."""
    random = np.random.default_rng(seed)

    def field(across: float, down: float) -> NDArray[np.float32]:
        coarse = random.standard_normal((int(height / down) + 2, int(width / across) + 2), np.float32)
        return np.asarray(cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC), np.float32)

    solid = np.clip((field(130, 130) + 0.25 * field(18, 18) + 1.1) * 5, 0, 1)
    crowding = np.clip(0.4 + 0.45 * field(150, 150), 0.03, 1)
    nuclei = np.zeros((height, width), np.float32)
    for _ in range(width * height // 220):
        x, y = int(random.integers(width)), int(random.integers(height))
        if random.random() < crowding[y, x] * solid[y, x]:
            radii = int(random.integers(4, 10)), int(random.integers(3, 7))
            cv2.ellipse(nuclei, (x, y), radii, random.uniform(0, 180), 0, 360, random.uniform(0.6, 1.5), -1)
    nuclei = np.asarray(cv2.GaussianBlur(nuclei, (0, 0), 0.9), np.float32)

    fibres = 0.45 + 0.13 * field(*random.permutation([4, 22])) + 0.1 * field(45, 45) + 0.06 * field(2, 2)
    eosin = np.clip(fibres, 0, None) * solid * random.uniform(0.5, 1.5)
    haematoxylin = (nuclei * (1 + 0.2 * field(2.5, 2.5)) + 0.3 * crowding * solid) * random.uniform(0.6, 1.3)
    density = haematoxylin[..., None] * _HAEMATOXYLIN + eosin[..., None] * _EOSIN
    light = _GLASS * np.exp(-density) + 1.5 * random.standard_normal((height, width, 3), np.float32)
    return np.asarray(np.clip(light, 0, 255), np.uint8)


def draw_slide(width: int, height: int, seed: int = 0) -> NDArray[np.uint8]:
    """A lobed section on glass."""
    down, across = np.ogrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    angle = np.arctan2(down, across, dtype=np.float32)
    radius = 0.76 + 0.1 * np.sin(3 * angle + seed) + 0.06 * np.cos(5 * angle)
    outside = np.hypot(down, across, dtype=np.float32) > radius
    pixels = draw_tissue(width, height, seed)
    pixels[outside] = _GLASS
    return pixels


def draw_glass(seed: int = 0) -> NDArray[np.uint8]:
    """One patch of it: all but even, as it is after JPEG."""
    random = np.random.default_rng(seed)
    mottle = cv2.resize(random.standard_normal((28, 28, 3)), (PATCH_SIZE, PATCH_SIZE))
    return np.asarray(np.rint(_GLASS + random.uniform(-4, 4, 3) + mottle).clip(0, 255), np.uint8)


def draw_patches(count: int, first_seed: int = 0) -> Patches:
    return np.stack([draw_tissue(PATCH_SIZE, PATCH_SIZE, first_seed + index) for index in range(count)])


def draw_varied_patches(count: int, first_seed: int = 0) -> Patches:
    """Draw patches that differ as a laboratory's do: in scale, stain, focus and compression, with ink and holes."""
    return np.stack([_draw_varied_patch(first_seed + index) for index in range(count)])


def _draw_varied_patch(seed: int) -> NDArray[np.uint8]:
    random = np.random.default_rng(seed)
    side = int(PATCH_SIZE * 2 ** random.uniform(-1, 1.6))
    interpolation = cv2.INTER_AREA if side > PATCH_SIZE else cv2.INTER_CUBIC
    tissue = cv2.resize(draw_tissue(side, side, seed), (PATCH_SIZE, PATCH_SIZE), interpolation=interpolation)

    density = -np.log((tissue + 1.0) / (_GLASS + 1))
    change_of_stain = np.eye(3) + random.normal(0, random.choice([0.1, 0.35]), (3, 3))
    density = density @ change_of_stain * 2 ** random.uniform(-1.5, 1)
    pixels = np.clip(random.uniform(225, 258) * np.exp(-np.maximum(density, 0)), 0, 255).astype(np.uint8)

    for _ in range(random.integers(1, 4) if seed % 2 else 0):
        is_hole = random.random() < 0.6
        colour = [int(random.integers(225, 256))] * 3 if is_hole else random.integers(0, 160, 3).tolist()
        centre, radii = random.integers(0, PATCH_SIZE, 2), (2 ** random.uniform(3, 7.5, 2)).astype(int)
        cv2.ellipse(pixels, centre.tolist(), radii.tolist(), random.uniform(0, 180), 0, 360, colour, -1, cv2.LINE_AA)

    blurred = cv2.GaussianBlur(pixels, (0, 0), random.uniform(0.2, 1.3))
    _, jpeg = cv2.imencode(".jpg", blurred, [cv2.IMWRITE_JPEG_QUALITY, int(random.integers(40, 96))])
    return np.asarray(cv2.imdecode(jpeg, cv2.IMREAD_COLOR), np.uint8)
