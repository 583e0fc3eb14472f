"""Cut tiles on disk, and the file that is made of them."""

import h5py
import numpy as np
from PIL import Image

from pathembed.pathology.resampling import resize_whole
from tests.support.networks import as_levels, sampled


def tile(seed, width=224, height=None):
    coarse = np.random.default_rng(seed).integers(60, 256, (8, 8, 3), np.uint8)
    return np.asarray(Image.fromarray(coarse).resize((width, height or width)))


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(path, **options)
    return np.asarray(pixels)


def assert_vectors_of(vectors, patches):
    """For the sampler model."""
    assert vectors.dtype == np.float32
    assert np.array_equal(as_levels(vectors), [sampled(resize_whole(each, 224)) for each in patches])


def assert_rows(path, tiles):
    with h5py.File(path) as file:
        assert file["names"].asstr()[:].tolist() == sorted(tiles)
        assert_vectors_of(file["features"][:], [tiles[name] for name in sorted(tiles)])
