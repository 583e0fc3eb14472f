"""`pathembed.load`."""

from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
from PIL import Image

import pathembed
from tests.support.tiles import assert_vectors_of, save, tile

PATCHES = np.stack([tile(seed) for seed in range(40)])


@pytest.fixture
def encoder(sampler):
    return pathembed.load(model=sampler, precision="float32")


def test_it_says_what_it_is(encoder):
    assert isinstance(encoder, pathembed.Encoder)
    assert (encoder.precision, encoder.dimensions, encoder.input_size) == ("float32", 432, 224)
    assert "sampler" in encoder.model and len(encoder.model_sha256) == 64
    with pytest.raises(AttributeError):
        encoder.precision = "int8"


def test_arrays_in_memory_and_on_disk(encoder, tmp_path):
    small = PATCHES[:, :96, 95::-1, ::-1]
    np.save(tmp_path / "a.npy", PATCHES)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = PATCHES
        for given in (PATCHES, np.load(tmp_path / "a.npy", mmap_mode="r"), file["x"], np.array_split(PATCHES, 3)):
            assert_vectors_of(encoder.embed(given), PATCHES)
    assert_vectors_of(encoder.embed(small), small.copy())
    assert_vectors_of(encoder.embed(PATCHES[3]), PATCHES[3:4])
    for empty in ([], PATCHES[:0], iter(())):
        assert encoder.embed(empty).shape == (0, 432)


def test_a_generator_may_reuse_its_array_and_close_its_images(encoder, tmp_path):
    def patches():
        buffer = np.empty_like(PATCHES[0])
        for buffer[:] in PATCHES[:-1]:
            yield buffer
        save(tmp_path / "a.bmp", PATCHES[-1])
        with Image.open(tmp_path / "a.bmp") as image:
            yield image

    assert_vectors_of(encoder.embed(patches()), PATCHES)


def test_pillow_images_and_paths(encoder, tmp_path):
    modes = ("1", "L", "LA", "P", "RGB", "RGBA", "RGBX", "CMYK", "YCbCr", "HSV", "LAB")
    images = [Image.fromarray(tile(0, 100)).convert(mode) for mode in modes]
    assert_vectors_of(encoder.embed(images), [np.asarray(each.convert("RGB")) for each in images])
    for mode in ("RGBA", "RGBa", "LA", "La"):
        assert_vectors_of(encoder.embed(Image.new(mode, (8, 8))), [np.full((8, 8, 3), 255, np.uint8)])
    a, b = save(tmp_path / "a.png", tile(1, 300)), save(tmp_path / "b.tif", tile(2))
    assert_vectors_of(encoder.embed([tmp_path / "a.png", a, str(tmp_path / "b.tif")]), [a, a, b])
    assert_vectors_of(encoder.embed(np.array([str(tmp_path / "a.png")])), [a])
    assert_vectors_of(encoder.embed(str(tmp_path / "b.tif")), [b])


def test_threads_get_their_own_vectors(encoder):
    shares = [np.roll(PATCHES, shift, axis=0) for shift in range(4)]
    with ThreadPoolExecutor(4) as pool:
        for vectors, share in zip(pool.map(encoder.embed, shares), shares, strict=True):
            assert_vectors_of(vectors, share)


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        (PATCHES[:2] / 255, "range cannot be known"),
        (PATCHES[:2].astype(np.int64), "astype"),
        (PATCHES[:2].transpose(0, 3, 1, 2), "moveaxis"),
        (PATCHES[:2, :, :, 0], "grey"),
        (np.zeros((2, 8, 8, 4), np.uint8), "alpha"),
        (PATCHES[:2, :0], "no pixels"),
        ([PATCHES[0], None], "Patch 1"),
        (PATCHES[0, :2, :2].tolist(), "list"),
        (b"\x89PNG", "bytes"),
        (Image.new("F", (8, 8)), "8 bits"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_could_be_misread_is_refused(encoder, given, remedy):
    with pytest.raises(pathembed.PathologyError, match=remedy) as refusal:
        encoder.embed(given)
    assert "uint8" in str(refusal.value)


def test_bad_paths_and_models_are_named(encoder, tmp_path):
    (tmp_path / "broken.png").write_text("junk")
    for path in (tmp_path / "broken.png", tmp_path / "absent.png", tmp_path):
        with pytest.raises(pathembed.PathologyError, match=path.name):
            encoder.embed([PATCHES[0], path])
    for arguments in ({"model": tmp_path / "absent"}, {"precision": "float64"}):
        with pytest.raises(pathembed.PathologyError, match=r"absent|float64"):
            pathembed.load(**arguments)
