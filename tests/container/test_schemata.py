"""The schemata for Vertex AI are current, and describe what is really sent and answered."""

import json

import jsonschema_rs
import pytest
import requests
import yaml
from ez_wsi_dicomweb import (
    credential_factory,
    dicom_slide,
    dicom_web_interface,
    local_image,
    patch_embedding,
    patch_embedding_endpoints,
)
from ez_wsi_dicomweb.ml_toolkit import dicom_path
from werkzeug import Response

from container import schemata
from tests.support.client import asking, in_store, inlined, saved
from tests.support.dicom import TISSUE, slide
from tests.support.loopback import Loopback

# The fields of a Schema Object in OpenAPI 3.0.2 that the schemata have a use for.
KEYWORDS = {
    *("title", "description", "type", "default", "nullable", "enum", "anyOf", "oneOf", "items", "minItems"),
    *("required", "properties", "additionalProperties", "minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"),
}


def committed(name):
    return yaml.safe_load((schemata.FOLDER / f"{name}.yaml").read_text())


def validator(name):
    """OpenAPI 3.0's dialect is draft 4 with `nullable`, which this validator ignores: it is the stricter."""
    return jsonschema_rs.Draft4Validator(committed(name))


def nested(schema):
    yield schema
    items = [schema["items"]] if "items" in schema else []
    for each in (*schema.get("properties", {}).values(), *schema.get("anyOf", []), *schema.get("oneOf", []), *items):
        yield from nested(each)


def test_the_committed_files_are_the_generated_ones():
    files = {file.name: file.read_text() for file in schemata.FOLDER.iterdir()}
    assert files == schemata.documents(), "Run: python -m container.schemata"


@pytest.mark.parametrize("name", ["instance", "prediction"])
def test_they_keep_to_openapi_3_0(name):
    for schema in nested(committed(name)):
        assert set(schema) <= KEYWORDS
        assert schema.get("type", "object") in ("object", "array", "string", "integer", "number", "boolean")
        assert isinstance(schema.get("exclusiveMinimum", True), bool)


def test_a_keyword_without_a_translation_is_not_dropped_silently():
    with pytest.raises(ValueError, match="const"):
        schemata.to_openapi({"const": 1}, {})


def test_real_instances_and_their_predictions_validate(client, bucket, archive):
    level = slide()
    instances = [
        asking(inlined(), image_dimensions={"width_px": 800, "height_px": 600}, misspelt=True),
        asking({"image_file_uri": bucket.put("schemata.png", saved(TISSUE)), "bearer_token": "t"}),
        asking(in_store(archive.add(level), level), multiple_levels=True),
        asking(inlined(b"no image")),
    ]
    predictions = client.reply(*instances)["predictions"]
    assert [next(iter(each)) for each in predictions] == ["result", "result", "result", "error"]
    assert predictions[0]["result"]["warnings"]
    assert predictions[2]["result"]["patch_embeddings"][0]["instance_uid"]
    for instance, prediction in zip(json.loads(json.dumps(instances)), predictions, strict=True):
        validator("instance").validate(instance)
        validator("prediction").validate(prediction)


def test_what_googles_client_sends_validates(server, archive):
    anonymous = credential_factory.NoAuthCredentialsFactory()
    store = dicom_web_interface.DicomWebInterface(anonymous)
    dicom = dicom_slide.DicomSlide(store, dicom_path.FromString(archive.add(slide())))
    resized = dicom.native_level.resize(dicom_slide.ImageDimensions(1400, 1040))
    patches = [dicom.get_patch(level, 0, 0, 224, 224) for level in (dicom.native_level, resized)]
    patches.append(local_image.LocalImage(TISSUE).get_patch(0, 0, 224, 224))
    with Loopback(lambda sent: Response(requests.post(f"{server.url}/predict", sent.data, timeout=60).text)) as relay:
        endpoint = patch_embedding_endpoints.PathFoundationsEmbeddingEndpoint(
            endpoint_url=relay.url, credential_factory=anonymous
        )
        for patch in patches:
            patch_embedding.get_patch_embedding(endpoint, patch)
    instances = [each for sent in relay.requests for each in json.loads(sent.data)["instances"]]
    assert len(instances) == 3
    for instance in instances:
        validator("instance").validate(instance)


@pytest.mark.parametrize(
    ("name", "document"),
    [
        ("instance", asking({})),
        ("instance", asking({"raw_image_bytes": "AA"}, [])),
        ("instance", asking({"raw_image_bytes": "AA"}, [(0.5, 0)])),
        ("instance", asking({"raw_image_bytes": "AA"}, image_dimensions={"width_px": 0, "height_px": 1})),
        ("instance", asking({"dicom_path": {"series_path": "a"}})),
        ("prediction", {}),
        ("prediction", {"result": {"patch_embeddings": []}, "error": {"code": "A", "description": "b"}}),
    ],
)
def test_a_wrong_document_does_not_validate(name, document):
    assert not validator(name).is_valid(document)
