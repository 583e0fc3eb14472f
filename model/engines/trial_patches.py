"""The patches on which a model is checked, calibrated and examined at start. Each purpose has patches of its own."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pathembed.model.arrays import Patches, at_size
from pathembed.model.synthetic_tissue import draw_glass, draw_patches, draw_varied_patches


@dataclass(frozen=True)
class TrialPatches:
    """Patches of tissue, followed by extremes such as bare glass."""

    patches: Patches
    is_tissue: NDArray[np.bool_]


def check_patches(side: int, own: Patches | None = None) -> TrialPatches:
    """Return drawn tissue, or every fifth of the user's calibration patches, with the extremes."""
    if own is not None:
        return _trial(own[::5], _extremes(own[::5], seed=0), side)
    tissue = draw_patches(5)
    return _trial(tissue, _extremes(tissue, seed=0), side)


def blame_patches(side: int) -> TrialPatches:
    """Return other patches than the check's, or the layers would be chosen to suit just those."""
    tissue = np.concatenate([draw_patches(2, first_seed=200), draw_varied_patches(2, first_seed=202)])
    return _trial(tissue, _extremes(tissue, seed=200)[[0, 2, 3]], side)


def calibration_patches(side: int, own: Patches | None = None) -> Patches:
    """Return patches that drive a network's layers over their whole range. The user's own that check are left out."""
    tissue = draw_patches(5, first_seed=100) if own is None else np.delete(own, np.s_[::5], axis=0)
    varied = draw_varied_patches(30 if own is None else 12, first_seed=300)
    return at_size(np.concatenate([tissue, varied, _extremes(tissue, seed=100)]), side)


def _trial(tissue: Patches, extremes: Patches, side: int) -> TrialPatches:
    patches = at_size(np.concatenate([tissue, extremes]), side)
    return TrialPatches(patches, is_tissue=np.arange(len(patches)) < len(tissue))


def _extremes(tissue: Patches, seed: int) -> Patches:
    """Return a pale patch, a dark one, one that hangs over an image's edge, bare glass, and a section's edge."""
    pale, dark, overhanging = (tissue[index % len(tissue)].copy() for index in range(3))
    overhanging[:, 150:] = 0
    edge = draw_glass(seed + 1)
    edge[:70, :110] = tissue[0][:70, :110]
    return np.stack([240 - (255 - pale) // 6, dark // 2, overhanging, draw_glass(seed), edge])
