"""Plain integers take a short way through the request's schema, which must let nothing else by."""

import pytest

from pathembed.serving.predict.error_codes import PatchSizeError, RequestError
from pathembed.serving.predict.request_schema import parse_instance

PLAIN = {"x_origin": 1, "y_origin": -2}


def origins(patches):
    return parse_instance({"raw_image_bytes": "AAAA", "patch_coordinates": patches}).origins


@pytest.mark.parametrize("change", [{}, {"width": 224}, {"x_origin": 1.0}, {"x_origin": "1"}, {"height": None}])
def test_every_spelling_gives_integers(change):
    assert repr(origins([PLAIN, PLAIN | change])) == "[(1, -2), (1, -2)]"


@pytest.mark.parametrize(
    ("patch", "place"),
    [
        (PLAIN | {"x_origin": True}, ".x_origin"),
        (PLAIN | {"y_origin": -(2**53)}, ".y_origin"),
        (PLAIN | {"x_origin": 1.5}, ".x_origin"),
        (PLAIN | {"z": 0}, ".z"),
        ({"x_origin": 1}, ".y_origin"),
        ([1, 2], ""),
        ("x_origin", ""),
    ],
)
def test_a_bad_coordinate_is_named(patch, place):
    with pytest.raises(RequestError, match=rf"^patch_coordinates\[1\]{place}: "):
        origins([PLAIN, patch])


@pytest.mark.parametrize("patches", [[], {}, PLAIN, 7])
def test_coordinates_are_a_list_of_at_least_one(patches):
    with pytest.raises(RequestError, match=r"^patch_coordinates: "):
        origins(patches)


def test_another_size_is_refused():
    with pytest.raises(PatchSizeError, match=r"\[1\] is 224 x 256"):
        origins([PLAIN, PLAIN | {"height": 256}])
