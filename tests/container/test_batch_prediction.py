"""The calls that Vertex AI's batch prediction makes to the container."""

import json

import numpy as np
import pytest
import requests

from tests.support.client import asking, expected, saved, vectors_in
from tests.support.dicom import TISSUE
from tests.support.networks import as_levels


@pytest.mark.parametrize("rest", [{}, {"parameters": None}, {"parameters": {}}, {"parameters": {"unknown": 1.0}}])
def test_64_lines_with_numbers_as_doubles_are_answered_in_order_and_fail_alone(server, bucket, rest):
    image = {"image_file_uri": bucket.put("batch/tissue.png", saved(TISSUE))}
    size = {"width_px": TISSUE.shape[1], "height_px": TISSUE.shape[0]}
    origins = [(7 * index, 4 * index) for index in range(64)]
    origins[40] = (10_000, 0)
    lines = [asking(image, [origin], image_dimensions=size) for origin in origins]
    lines[0]["patch_coordinates"][0] |= {"width": 224, "height": 224}
    body = {"instances": json.loads(json.dumps(lines), parse_int=float)} | rest

    response = requests.post(f"{server.url}/predict", json=body, timeout=120)

    assert response.status_code == 200, response.text
    predictions = response.json()["predictions"]
    assert "error" in predictions.pop(40)
    del origins[40]
    vectors = np.concatenate([vectors_in(each) for each in predictions])
    assert np.array_equal(as_levels(vectors), expected(origins=origins))
