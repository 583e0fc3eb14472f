"""Patches of a user's own images, for calibrating int8."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pathembed.model.arrays import Patches
from pathembed.model.options import PATCH_SIZE
from pathembed.pathology.errors import ImageError
from pathembed.pathology.source import Window
from pathembed.pathology.sources.picture.decoding import IMAGE_SUFFIXES, decode_image

_PATCHES = 40
_LEAST_PATCHES = 4


def read_calibration(paths: Sequence[Path]) -> Patches:
    """An even share from each image, or each image in a folder, with the least blank patches first."""
    files = [file for path in paths for file in _files(path.expanduser())]
    random = np.random.default_rng(0)
    files = [files[index] for index in random.permutation(len(files))[:_PATCHES]]
    share, patches = -(-_PATCHES // len(files)), []
    for file in files:
        try:
            picture = decode_image(file.read_bytes())
        except (OSError, ImageError) as error:
            raise ImageError(f"The calibration image {file} cannot be read: {error}") from error
        room = [side - PATCH_SIZE + 1 for side in picture.size]
        if min(room) < 1:
            raise ImageError(f"The calibration image {file} is smaller than a patch of {PATCH_SIZE} x {PATCH_SIZE}.")
        origins = sorted({(x, y) for x, y in random.integers(room, size=(2 * share, 2)).tolist()})
        found = picture.read([Window(x, y, PATCH_SIZE, PATCH_SIZE) for x, y in origins])
        patches += [patch.copy() for patch in sorted(found, key=lambda patch: -patch.std())[:share]]
    if len(patches) < _LEAST_PATCHES:
        raise ImageError(f"The calibration images hold {len(patches)} patches. Give at least {_LEAST_PATCHES}.")
    return np.stack([patches[index] for index in random.permutation(len(patches))[:_PATCHES]])


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = sorted(each for each in path.rglob("[!.]*") if each.suffix.lower() in IMAGE_SUFFIXES)
    if not found:
        raise ImageError(f"The calibration folder {path} has no images. Put PNG, JPEG or TIFF files in it.")
    return found
