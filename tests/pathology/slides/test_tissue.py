"""Which patches are chosen: by detection, and by a user's mask."""

import json

import cv2
import numpy as np
import pytest
from PIL import Image

from model.drawn_tissue import draw_slide, draw_tissue
from pathology import PathologyError
from pathology.slides.masks import read_mask
from pathology.slides.thumbnail import Thumbnail
from pathology.slides.tissue import find_tissue
from pathology.sources.slide import Slide
from tests.support.slides import write_tiff

MPP = 4
LARGE = draw_slide(3200, 2400)
SMALL = cv2.resize(LARGE, (400, 300), interpolation=cv2.INTER_AREA)
TRUTH = cv2.resize((LARGE != 243).any(axis=2).astype(np.float32), (400, 300), interpolation=cv2.INTER_AREA) > 0.5


def faded(pixels, strength):
    return (243 - (243 - pixels.astype(float)) * strength).astype(np.uint8)


def half_faded(pixels):
    return np.hstack([pixels[:, :200], faded(pixels[:, 200:], 0.15)])


def filled_around(pixels):
    result = pixels.copy()
    result[:12], result[:, :12] = 255, 0
    return result


APPEARANCES = {
    "plain": lambda pixels: pixels,
    "pale": lambda pixels: faded(pixels, 0.15),
    "pale beside dark": half_faded,
    "yellowed glass": lambda pixels: (pixels * [0.96, 0.94, 0.88]).astype(np.uint8),
    "unscanned margins": filled_around,
    "grey": lambda pixels: np.dstack([pixels[..., 1]] * 3),
    "blue stain": lambda pixels: pixels[..., [1, 0, 2]].copy(),
    "partly blue": lambda pixels: np.vstack(
        [pixels[:120, :, [1, 0, 2]] * np.float32([1, 0.85, 1]) ** (pixels[:120] != 243).any(2)[..., None], pixels[120:]]
    ).astype(np.uint8),
    "brown stain": lambda pixels: (255 * (pixels[..., 1:2] / 255) ** np.array([0.5, 0.8, 1.2])).astype(np.uint8),
}


@pytest.mark.parametrize("name", APPEARANCES)
def test_tissue_is_found(name):
    found = find_tissue(APPEARANCES[name](SMALL), MPP)
    assert (found & TRUTH).sum() / (found | TRUTH).sum() > 0.93


@pytest.mark.parametrize(
    "ink", [(20, 130, 90), (130, 200, 150), (30, 50, 170), (25, 25, 30), (200, 30, 40), (120, 120, 120)]
)
def test_pen_marks_on_glass_are_not_tissue(ink):
    marked = cv2.GaussianBlur(cv2.line(SMALL.copy(), (12, 10), (12, 290), ink, 18), (0, 0), 0.8)
    found = find_tissue(marked, MPP)
    assert not found[:, :26].any()
    assert found[TRUTH].mean() > 0.95


def test_a_slide_that_is_all_tissue_keeps_all_of_it(embed, tmp_path):
    assert len(embed(write_tiff(tmp_path / "a.tif", draw_tissue(1120, 896))).coords) == 20


def test_bare_glass_is_an_error_with_a_remedy(embed, tmp_path):
    noise = np.random.default_rng(0).normal(240, 2, (900, 900, 3)).astype(np.uint8)
    with pytest.raises(PathologyError, match=r"No tissue .* --all"):
        embed(write_tiff(tmp_path / "a.tif", noise))


@pytest.fixture(scope="module")
def tiff(tmp_path_factory):
    return write_tiff(tmp_path_factory.mktemp("slide") / "a.tif")


def square(left, top, right, bottom):
    return [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]


def feature(kind, coordinates, label="Tumor"):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": {"classification": {"name": label}}}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("wrap", [list, lambda features: {"type": "FeatureCollection", "features": features}])
def test_geojson_with_holes_and_ignored_regions(embed, tiff, tmp_path, wrap, encoding):
    features = [
        feature("Polygon", [square(0, 0, 672, 224), square(234, 10, 438, 214)]),
        feature("MultiPolygon", [[square(1120, 896, 1568, 1120)]]),
        feature("Polygon", [square(1344, 800, 1600, 1200)], "Ignore*"),
        feature("Point", [800, 600]),
    ]
    (tmp_path / "m.geojson").write_text(json.dumps(wrap(features)), encoding)
    assert embed(tiff, mask=tmp_path / "m.geojson").coords.tolist() == [[0, 0], [448, 0], [1120, 896]]


def test_geojson_starts_where_the_scanned_area_does(tmp_path):
    (tmp_path / "m.geojson").write_text(json.dumps(feature("Polygon", [square(0, 0, 100, 50)])))
    thumbnail = Thumbnail(np.zeros((100, 100, 3), np.uint8), (10, 10))
    mask = read_mask(tmp_path / "m.geojson", Slide([], None, scanned_origin=(500, 200)), thumbnail)
    assert mask[21:24, 51:59].all()
    assert not mask[:18].any()


def labelled(marks):
    image = Image.fromarray(marks).convert("P")
    image.putpalette([255, 255, 255, 200, 0, 0])
    return image


MASK_IMAGES = {
    "white.png": lambda marks: Image.fromarray(marks * 255),
    "ones.png": Image.fromarray,
    "deep.tif": lambda marks: Image.fromarray(marks.astype(np.uint16) * 256),
    "lossy.jpg": lambda marks: Image.fromarray(marks * 255),
    "overlay.png": lambda marks: Image.fromarray(np.dstack([marks * 0] * 3 + [marks * 90])),
    "labels.png": labelled,
    "on white.png": lambda marks: labelled(marks).convert("RGB"),
    "one clear pixel.png": lambda marks: Image.fromarray(
        np.dstack([marks * 255] * 3 + [np.arange(7500).reshape(75, 100).clip(0, 255).astype(np.uint8)])
    ),
}


@pytest.mark.parametrize("name", MASK_IMAGES)
def test_a_mask_image_at_any_scale(embed, tiff, tmp_path, name):
    marks = np.zeros((75, 100), np.uint8)
    marks[14:28, 28:56] = 1
    MASK_IMAGES[name](marks).save(tmp_path / name)
    assert embed(tiff, mask=tmp_path / name).coords.tolist() == [[448, 224], [672, 224]]


def test_masks_that_cannot_be_used(embed, tiff, tmp_path):
    Image.new("L", (75, 100), 255).save(tmp_path / "turned.png")
    Image.new("L", (100, 75)).save(tmp_path / "empty.png")
    (tmp_path / "other.json").write_text('{"name": 1}')
    problems = {
        "turned.png": "not the shape",
        "empty.png": "No patch",
        "other.json": "not GeoJSON",
        "no.png": "No such",
    }
    for name, problem in problems.items():
        with pytest.raises(PathologyError, match=problem):
            embed(tiff, mask=tmp_path / name)
