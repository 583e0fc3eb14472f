"""Which patches a user's mask chooses, and where on the slide it lies."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from pathembed import PathologyError
from pathembed.pathology.slides.tissue import masks
from pathembed.pathology.slides.tissue.masks import read_mask
from pathembed.pathology.slides.tissue.thumbnail import Thumbnail
from pathembed.pathology.sources.slide import Slide, SlideLevel
from tests.support.slides import write_tiff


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


def test_a_mask_too_large_to_open_is_read_from_its_pyramid(embed, tiff, tmp_path, monkeypatch):
    labels = np.zeros((2400, 3200), np.uint8)
    labels[448:896, 896:1344] = 1
    write_tiff(tmp_path / "m.tif", 0 * labels, labels[::2, ::2], 0 * labels[::8, ::8])
    monkeypatch.setattr(masks, "_MOST_PIXELS", 2_000_000)
    assert embed(tiff, mask=tmp_path / "m.tif").coords.tolist() == [[448, 224]]


def test_geojson_starts_where_the_scanned_area_does(tmp_path):
    (tmp_path / "m.geojson").write_text(json.dumps(feature("Polygon", [square(0, 0, 100, 50)])))
    thumbnail = Thumbnail(np.zeros((100, 100, 3), np.uint8), (10, 10))
    mask, _ = read_mask(tmp_path / "m.geojson", bounded((500, 200), None), thumbnail)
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


@pytest.mark.parametrize(("least", "lefts"), [(None, [224, 448]), (0, [0, 224, 448]), (0.8, [224]), (1, [224])])
def test_min_tissue_is_the_share_inside_a_mask(embed, tiff, tmp_path, least, lefts):
    (tmp_path / "m.geojson").write_text(json.dumps(feature("Polygon", [square(214, 224, 600, 448)])))
    assert embed(tiff, mask=tmp_path / "m.geojson", min_tissue=least).coords.tolist() == [[x, 224] for x in lefts]


THUMBNAIL = Thumbnail(np.zeros((100, 100, 3), np.uint8), (10, 10))


def bounded(origin=(300, 200), size=(600, 400)):
    level = SlideLevel(SimpleNamespace(size=(1000, 1000)), (1, 1))
    return Slide([level], None, scanned_origin=origin, scanned_size=size)


def read(tmp_path, content, slide=None):
    (tmp_path / "m.geojson").write_text(json.dumps(content))
    return read_mask(tmp_path / "m.geojson", slide or bounded((0, 0), None), THUMBNAIL)


def polygon(*rings, **members):
    return {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": rings}} | members


def box(mask):
    """Of a mask that is one filled rectangle, in level 0."""
    rows, columns = np.nonzero(mask)
    assert len(rows) == (np.ptp(rows) + 1) * (np.ptp(columns) + 1)
    return columns.min() * 10, rows.min() * 10, columns.max() * 10 + 10, rows.max() * 10 + 10


TOOLS = {
    "QuPath 0.2": ({"id": "PathAnnotationObject", "properties": {}}, (650, 450, 700, 500)),
    "QuPath 0.3": ({"properties": {"object_type": "annotation", "isLocked": False}}, (650, 450, 700, 500)),
    "QuPath 0.4": ({"id": "5f0e", "properties": {"objectType": "annotation"}}, (650, 450, 700, 500)),
    "TRIDENT": ({"properties": {"tissue_id": 0}}, (350, 250, 400, 300)),
}


@pytest.mark.parametrize("tool", TOOLS)
def test_geojson_lies_where_its_tool_drew_it(tmp_path, tool):
    members, expected = TOOLS[tool]
    mask, warnings = read(tmp_path, [polygon(square(350, 250, 400, 300), **members)], bounded())
    assert (box(mask), warnings) == (expected, ())


@pytest.mark.parametrize(
    ("drawn", "expected"),
    [
        ((0, 0, 100, 100), (300, 200, 400, 300)),
        ((700, 500, 800, 600), (700, 500, 800, 600)),
        ((350, 250, 400, 300), (350, 250, 400, 300)),
    ],
    ids=["fits only when shifted", "fits only as it is", "fits either way"],
)
def test_geojson_from_an_unknown_tool_goes_on_the_scanned_area_with_a_warning(tmp_path, drawn, expected):
    mask, (warning,) = read(tmp_path, polygon(square(*drawn), properties=None), bounded())
    assert box(mask) == expected
    assert "origin" in warning and "scanned area" in warning


def test_without_bounds_the_tool_makes_no_difference(tmp_path):
    mask, warnings = read(tmp_path, {"type": "Polygon", "coordinates": [square(10, 20, 50, 60)]})
    assert (box(mask), warnings) == ((10, 20, 50, 60), ())


def test_polygons_cover_their_own_area(tmp_path):
    assert read(tmp_path, polygon(square(0, 0, 500, 500), square(100, 100, 200, 200)))[0].sum() == 2500 - 100
    assert read(tmp_path, [polygon(square(0, 0, 200, 100)), polygon(square(100, 0, 300, 100))])[0].sum() == 300
    assert read(tmp_path, polygon([[0, 0], [1000, 0], [0, 500]]))[0].sum() == 2500
    assert box(read(tmp_path, polygon(square(-1e10, 900, 1e10, 1e10)))[0]) == (0, 900, 1000, 1000)
    assert not read(tmp_path, [polygon(square(2000, 0, 3000, 500)), polygon(square(0, -90, 50, -10))])[0].any()


@pytest.mark.parametrize("ring", [square(0, 0, float("nan"), 5), [[1], [2], [3]], [1, 2], [square(0, 0, 5, 5)] * 2])
def test_positions_that_are_not_coordinates_are_refused(tmp_path, ring):
    with pytest.raises(PathologyError, match="not GeoJSON"):
        read(tmp_path, polygon(ring))


@pytest.mark.parametrize(
    ("scanned", "size", "expected", "warns"),
    [
        ((600, 400), (60, 40), (300, 200, 600, 400), False),
        ((600, 400), (50, 50), (0, 0, 500, 500), False),
        ((600, 600), (600, 600), (300, 200, 600, 500), False),
        ((600, 600), (50, 50), (0, 0, 500, 500), True),
    ],
)
def test_a_mask_image_covers_the_area_whose_shape_it_has(tmp_path, scanned, size, expected, warns):
    image = Image.new("L", size)
    image.paste(255, (0, 0, size[0] // 2, size[1] // 2))
    image.save(tmp_path / "m.png")
    mask, warnings = read_mask(tmp_path / "m.png", bounded(size=scanned), THUMBNAIL)
    assert box(mask) == expected
    assert ["origin" in each and "scanned area" in each for each in warnings] == [True] * warns
