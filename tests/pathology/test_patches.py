"""Properties: a patch is the same however the picture is tiled, and the same as Google's client makes."""

import functools

import cv2
import numpy as np
import pytest
from ez_wsi_dicomweb import credential_factory, dicom_slide, dicom_web_interface, local_image, slide_level_map
from ez_wsi_dicomweb.ml_toolkit import dicom_path
from hypothesis import given, settings
from hypothesis import strategies as st

from pathembed.pathology import colour
from pathembed.pathology.patches import View
from pathembed.pathology.source import Window
from pathembed.pathology.sources import tiles
from pathembed.pathology.sources.picture.decoding import decode_image
from pathembed.pathology.sources.picture.source import Picture
from tests.support.client import saved
from tests.support.dicom import TISSUE, WIDE_GAMUT, cut, cut_into_tiles, difference, slide, split
from tests.support.reading import opened

SMOOTH = cv2.GaussianBlur(TISSUE, (0, 0), 6)
TILES = st.tuples(st.integers(30, 800), st.integers(30, 600))
SIZES = st.tuples(st.integers(230, 2500), st.integers(230, 2000))
GOOGLE_PROFILES = {
    "NONE": lambda: b"",
    "SRGB": dicom_slide.get_srgb_icc_profile_bytes,
    "ADOBERGB": dicom_slide.get_adobergb_icc_profile_bytes,
    "ROMMRGB": dicom_slide.get_rommrgb_icc_profile_bytes,
    "DISPLAYP3": dicom_slide.get_displayp3_icc_profile_bytes,
}


@functools.cache
def googles_transform(target):
    return dicom_slide.create_icc_profile_transformation(WIDE_GAMUT, GOOGLE_PROFILES[target]())


def origins(size, margin=0):
    point = st.tuples(*(st.integers(-margin, side - 224 + margin) for side in size))
    return st.lists(point, min_size=1, max_size=6)


def converted(source, size, target):
    return View(source, size).in_colours(target)


@settings(max_examples=40)
@given(tile=TILES, points=origins((700, 520), margin=300), data=st.data())
def test_a_patch_equals_the_one_cut_from_the_whole_picture(archive, tile, points, data):
    level = slide(tile=tile)
    first = data.draw(st.integers(1, level.NumberOfFrames))
    parts = split(level, first, level.NumberOfFrames - first) if first < level.NumberOfFrames else [level]
    with opened(archive.add(*parts[::-1]), parts[-1]) as source:
        for (x, y), patch in zip(points, View(source, source.size).patches(points), strict=True):
            assert np.array_equal(patch, cut(TISSUE, x, y))


@settings(max_examples=40)
@given(tile=TILES, size=SIZES, data=st.data())
def test_a_scaled_patch_does_not_depend_on_the_tiling(archive, tile, size, data):
    level, points = slide(tile=tile), data.draw(origins(size, margin=100))
    with opened(archive.add(level), level) as source:
        ours = list(View(source, size).patches(points))
    assert np.array_equal(ours, list(View(Picture(TISSUE), size).patches(points)))


@settings(max_examples=150)
@given(size=SIZES, data=st.data())
def test_a_scaled_patch_is_whole_and_in_its_place(size, data):
    points, resized = data.draw(origins(size)), cv2.resize(SMOOTH, size)
    for (x, y), patch in zip(points, View(Picture(SMOOTH), size).patches(points), strict=True):
        assert patch.shape == (224, 224, 3)
        assert difference(patch, cut(resized, x, y)) < 2


@settings(max_examples=60)
@given(size=SIZES, target=st.sampled_from(colour.TARGETS), data=st.data())
def test_dicom_patches_equal_googles(archive, size, target, data):
    level, points = slide(), data.draw(origins(size))
    url = archive.add(level)
    store = dicom_web_interface.DicomWebInterface(credential_factory.NoAuthCredentialsFactory())
    theirs = dicom_slide.DicomSlide(store, dicom_path.FromString(url))
    resized = slide_level_map.ResizedLevel(theirs.native_level, slide_level_map.ImageDimensions(*size))
    transform = googles_transform(target)
    with opened(url, level) as source:
        for (x, y), patch in zip(points, converted(source, size, target).patches(points), strict=True):
            wanted = theirs.get_patch(resized, x, y, 224, 224).image_bytes(transform)
            assert wanted.shape != patch.shape or np.array_equal(patch, wanted)  # Google's can come up short


@settings(max_examples=40)
@given(size=SIZES, target=st.sampled_from(colour.TARGETS), data=st.data())
def test_image_patches_equal_googles(tmp_path, size, target, data):
    path, points = tmp_path / "tissue.png", data.draw(origins(size, margin=100))
    path.write_bytes(saved(TISSUE, icc_profile=WIDE_GAMUT, compress_level=0))
    theirs = local_image.LocalImage(str(path), image_dimensions=slide_level_map.ImageDimensions(*size))
    transform = theirs.create_icc_profile_transformation(GOOGLE_PROFILES[target]())
    ours = converted(decode_image(path.read_bytes()).resized(size), size, target)
    for (x, y), patch in zip(points, ours.patches(points), strict=True):
        assert np.array_equal(patch, theirs.get_patch(x, y, 224, 224).image_bytes(transform))


@pytest.mark.parametrize(("held_bytes", "once"), [(10**9, True), (1, False)])
def test_tiles_are_loaded_once_unless_too_many_would_be_held(monkeypatch, held_bytes, once):
    monkeypatch.setattr(tiles, "_HELD_BYTES", held_bytes)
    stored, loaded = cut_into_tiles(TISSUE, 20, 20), []
    windows = [Window(x, y, 50, 50) for y in range(0, 480, 35) for x in range(0, 660, 35)]

    def load(numbers):
        loaded.extend(numbers)
        return {number: stored[number] for number in numbers}

    regions = list(tiles.read_windows(tiles.FullTiling((700, 520), (20, 20)), load, windows))
    assert np.array_equal(regions, [cut(TISSUE, *window) for window in windows])
    assert (len(loaded) == len(set(loaded))) == once
