"""The request and its reply, through the real server."""

import base64
import gzip
import json
from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import pytest
import requests

from pathembed.dicom_io import errors as dicom_errors
from pathembed.net import errors as net_errors
from pathembed.pathology import errors as pathology_errors
from pathembed.serving.predict.error_codes import INTERNAL, code_of
from tests.support.client import ORIGINS, asking, expected, inlined, saved, vectors_in
from tests.support.dicom import TISSUE, WIDE_GAMUT, cut, difference
from tests.support.networks import as_levels

IMAGE = inlined()
TEXT = IMAGE["raw_image_bytes"]
BODY = json.dumps({"instances": [asking(IMAGE)]})
INVALID = "INVALID_REQUEST_FIELD_ERROR"


def post(server, body, **headers):
    return requests.post(f"{server.url}/predict", data=body, headers=headers, timeout=60)


def test_the_reply_names_its_patches_and_its_model(client):
    reply = client.reply(asking(IMAGE))
    (prediction,) = reply["predictions"]
    assert np.array_equal(as_levels(vectors_in(prediction)), expected())
    coordinates = [each["patch_coordinate"] for each in prediction["result"]["patch_embeddings"]]
    assert coordinates == [{"x_origin": x, "y_origin": y, "width": 224, "height": 224} for x, y in ORIGINS]
    assert len(reply["metadata"].pop("model_sha256")) == 64
    assert reply["metadata"] == {"model": "sampler", "dimensions": 432, "engine": "openvino", "precision": "float32"}
    assert reply["model"] == "sampler"
    assert "warnings" not in prediction["result"]


@pytest.mark.parametrize("path", ["/v1/projects/p/locations/l/endpoints/1:predict", "/x:rawPredict", "/:predict"])
def test_vertex_paths(client, path):
    assert "result" in client.reply(asking(IMAGE), path=path)["predictions"][0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_json_in_any_encoding_without_a_content_type(server, encoding):
    assert np.array_equal(
        as_levels(vectors_in(post(server, BODY.encode(encoding)).json()["predictions"][0])), expected()
    )


def test_extensions_beside_the_instances_are_not_ignored_in_silence(server):
    body = {"instances": [asking(IMAGE)], "extensions": {"transform_imaging_to_icc_profile": "SRGB"}, "parameters": {}}
    (prediction,) = post(server, json.dumps(body)).json()["predictions"]
    assert prediction["result"]["warnings"] == ["The field extensions is outside the instances, and was ignored."]


def test_a_compressed_and_chunked_body(server):
    data = gzip.compress(BODY.encode())
    assert (
        "result"
        in post(server, iter([data[:999], data[999:]]), **{"Content-Encoding": "gzip"}).json()["predictions"][0]
    )


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b'{"instances": {}}', b"\xff\xfe\x00", b'{"a":' * 50_000], ids=len)
def test_an_unusable_body(server, body):
    reply = post(server, body)
    assert (reply.status_code, reply.json()["error"]["code"]) == (400, INVALID)


@pytest.mark.parametrize(
    "text",
    [
        "\r\n".join(TEXT[start : start + 76] for start in range(0, len(TEXT), 76)),
        TEXT.replace("+", "-").replace("/", "_").rstrip("="),
        f"data:image/png;base64,{TEXT}",
    ],
    ids=["lines", "url-safe", "data uri"],
)
def test_base64_as_tools_write_it(client, text):
    assert np.array_equal(client.pixels({"raw_image_bytes": text}), expected())


def at(**coordinate):
    return IMAGE | {"patch_coordinates": [{"x_origin": 0, "y_origin": 0} | coordinate]}


def extended(**extensions):
    return asking(IMAGE, **extensions)


BAD_INSTANCES = {
    "not an object": ([], INVALID, "JSON object"),
    "no image": (asking({}), INVALID, "no image"),
    "two images": (asking(IMAGE | {"image_file_uri": "gs://a/b"}), INVALID, "raw_image_bytes and image_file_uri"),
    "no patches": (asking(IMAGE, []), INVALID, "patch_coordinates"),
    "a fraction": (at(x_origin=0.5), INVALID, "patch_coordinates[0].x_origin"),
    "not a number": (at(x_origin=float("nan")), INVALID, "x_origin"),
    "a boolean": (at(y_origin=True), INVALID, "y_origin"),
    "an enormous number": (at(y_origin=10**30), INVALID, "y_origin"),
    "a misspelt size": (at(w=256), INVALID, "patch_coordinates[0].w"),
    "half a surrogate pair": (at(**{"\ud800": 1}), INVALID, "patch_coordinates"),
    "a maybe": (extended(require_patches_fully_in_source_image="maybe"), INVALID, "require_patches"),
    "another size": (at(width=256), "INCOMPATIBLE_PATCH_DIMENSIONS_ERROR", "256 x 224"),
    "overhang": (at(x_origin=477), "PATCH_OUTSIDE_OF_IMAGE_DIMENSIONS_ERROR", "(701, 224), outside the 700 x 520"),
    "negative": (at(y_origin=-1), "PATCH_OUTSIDE_OF_IMAGE_DIMENSIONS_ERROR", "(0, -1)"),
    "stray characters": (asking({"raw_image_bytes": TEXT[:400] + "!!!!" + TEXT[400:]}), "IMAGE_ERROR", "base64"),
    "bytes printed by python": (asking({"raw_image_bytes": f"b'{TEXT}'"}), "IMAGE_ERROR", ".decode()"),
    "not an image": (asking(inlined(b"%PDF-1.7")), "IMAGE_ERROR", "PNG, JPEG"),
    "half a size": (extended(image_dimensions={"width_px": 300}), "IMAGE_DIMENSION_ERROR", "height_px"),
    "no size": (extended(image_dimensions={"width_px": 0, "height_px": 9}), "IMAGE_DIMENSION_ERROR", "width_px"),
    "too large": (extended(image_dimensions={"width_px": 10_001, "height_px": 9}), "IMAGE_DIMENSION_ERROR", "10000"),
    "colour target": (extended(transform_imaging_to_icc_profile="LAB"), "INVALID_ICC_PROFILE_TRANSFORM_ERROR", "SRGB"),
    "not gs": (asking({"image_file_uri": "/etc/hostname"}), "GCS_IMAGE_PATH_FORMAT_ERROR", "gs://BUCKET/OBJECT"),
    "no object": (asking({"image_file_uri": "gs://slides/none.png"}), "HTTP_ERROR", "404"),
    "token": (asking({"image_file_uri": "gs://a/b", "bearer_token": "a\nb"}), "INVALID_CREDENTIALS_ERROR", "token"),
    "state count": (extended(ez_wsi_state={"patches": [TEXT]}), "EZ_WSI_STATE_ERROR", "1 patches for 4"),
    "state size": (extended(ez_wsi_state={"patches": [TEXT] * 4}), "EZ_WSI_STATE_ERROR", "700 x 520"),
    "state image": (extended(ez_wsi_state={"image": "AAAA"}), "EZ_WSI_STATE_ERROR", "ez_wsi_state.image"),
}


@pytest.mark.parametrize("name", BAD_INSTANCES)
def test_a_bad_instance_fails_alone_and_says_why(server, name):
    instance, code, hint = BAD_INSTANCES[name]
    before, bad, after = post(server, json.dumps({"instances": [at(), instance, at(x_origin=9)]})).json()["predictions"]
    assert bad["error"]["code"] == code
    assert hint in bad["error"]["description"]
    seen = as_levels([vectors_in(before)[0], vectors_in(after)[0]])
    assert np.array_equal(seen, expected(origins=[(0, 0), (9, 0)]))


def test_values_as_other_clients_spell_them(client):
    blanks = {"image_file_uri": "", "dicom_path": None, "extensions": None}
    assert np.array_equal(
        client.pixels(at(x_origin=7.0, y_origin="9", width=224.0) | blanks), expected(origins=[(7, 9)])
    )


def test_overhang_is_black(client):
    origins = [(600, 400), (-100, -1), (900, 0)]
    lenient = {"require_patches_fully_in_source_image": "False"}
    assert np.array_equal(client.pixels(IMAGE, origins, **lenient), expected(origins=origins))
    assert "(900, 0)" in client.warnings(IMAGE, origins, **lenient)


def test_resizing_comes_before_cutting(client):
    seen = client.pixels(IMAGE, [(70, 30)], image_dimensions={"width_px": 350, "height_px": 300})
    assert np.array_equal(seen, expected(cv2.resize(TISSUE, (350, 300)), [(70, 30)]))


def test_colour_is_converted_only_when_asked_and_possible(client):
    tagged, srgb = inlined(saved(TISSUE, icc_profile=WIDE_GAMUT)), {"transform_imaging_to_icc_profile": "sRGB"}
    assert np.array_equal(client.pixels(tagged), expected())
    assert difference(client.pixels(tagged, **srgb), expected()) > 5
    assert np.array_equal(client.pixels(IMAGE, **srgb), expected())
    assert "no ICC profile" in client.warnings(IMAGE, **srgb)


def test_a_misspelt_extension_is_reported(client):
    assert "extensions.image_dimension " in client.warnings(IMAGE, image_dimension={"width_px": 300})


def test_the_clients_state_is_neither_resized_again_nor_fetched(client):
    placeholder, half = {"image_file_uri": "gs:///placeholder.png"}, {"width_px": 350, "height_px": 260}
    patches = [base64.b64encode(saved(cut(TISSUE, x, y).copy())).decode() for x, y in ORIGINS]
    for state in ({"image": TEXT}, {"patches": patches}):
        assert np.array_equal(client.pixels(placeholder, ez_wsi_state=state, image_dimensions=half), expected())


def test_an_image_in_cloud_storage(client, bucket):
    assert np.array_equal(client.pixels({"image_file_uri": bucket.put("tissue.png", saved(TISSUE))}), expected())


def test_the_patch_limit_counts_the_whole_request(client):
    assert len(client.pixels(IMAGE, [(0, 0)] * 4000)) == 4000
    predictions = client.reply(asking(IMAGE, [(0, 0)] * 4000), at())["predictions"]
    assert [each["error"]["code"] for each in predictions] == ["TOO_MANY_PATCHES_ERROR"] * 2


def test_callers_at_once_get_their_own_vectors(client):
    work = [[(caller * 20 + step, step * 3) for step in range(70)] for caller in range(12)]
    with ThreadPoolExecutor(12) as pool:
        for origins, seen in zip(work, pool.map(lambda each: client.pixels(IMAGE, each), work), strict=True):
            assert np.array_equal(seen, expected(origins=origins))


def test_every_error_of_reading_has_a_code():
    bases = pathology_errors.PathologyError, net_errors.NetError
    kinds = [*vars(dicom_errors).values(), *vars(net_errors).values(), *vars(pathology_errors).values()]
    kinds = [each for each in kinds if isinstance(each, type) and each not in bases]
    of_slides = pathology_errors.SlideError, pathology_errors.ClusterError  # :predict opens no slides
    kinds = [each for each in kinds if not issubclass(each, of_slides)]
    assert len(kinds) > 15
    assert [each for each in kinds if code_of(each("")) == INTERNAL] == [pathology_errors.ReaderProcessError]
