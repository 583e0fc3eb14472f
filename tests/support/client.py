"""Requests to `:predict`, and images to put in them."""

import base64
import http.client
import io
import json

import numpy as np
import requests
from PIL import Image

from tests.support.dicom import TISSUE, cut
from tests.support.networks import as_levels, sampled

ORIGINS = [(476, 296), (0, 0), (150, 99), (0, 0)]


def saved(image, form="PNG", **options):
    file, options = io.BytesIO(), ({"compress_level": 1} if form == "PNG" else {}) | options
    (image if isinstance(image, Image.Image) else Image.fromarray(image)).save(file, form, **options)
    return file.getvalue()


def inlined(data=None):
    return {"raw_image_bytes": base64.b64encode(saved(TISSUE) if data is None else data).decode()}


def in_store(series_url, *instances):
    return {"dicom_path": {"series_path": series_url, "instance_uids": [each.SOPInstanceUID for each in instances]}}


def asking(image, origins=ORIGINS, **extensions):
    return {"patch_coordinates": [{"x_origin": x, "y_origin": y} for x, y in origins], "extensions": extensions} | image


def expected(pixels=TISSUE, origins=ORIGINS):
    return np.array([sampled(cut(pixels, x, y)) for x, y in origins])


def vectors_in(prediction):
    assert "result" in prediction, prediction
    return np.array([each["embedding_vector"] for each in prediction["result"]["patch_embeddings"]], np.float32)


def head(length):
    return b"POST /predict HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n" % length


def read_reply(connection):
    with http.client.HTTPResponse(connection) as reply:
        reply.begin()
        return reply.status, json.loads(reply.read())


class Client:
    def __init__(self, url, **headers):
        self.url, self.headers = url, headers

    def post(self, *instances, path="/predict"):
        return requests.post(self.url + path, json={"instances": instances}, headers=self.headers, timeout=120)

    def reply(self, *instances, path="/predict"):
        response = self.post(*instances, path=path)
        assert response.status_code == 200, response.text
        return response.json()

    def predict(self, *arguments, **extensions):
        (prediction,) = self.reply(asking(*arguments, **extensions))["predictions"]
        return prediction

    def pixels(self, *arguments, **extensions):
        """What the sampler model saw."""
        return as_levels(vectors_in(self.predict(*arguments, **extensions)))

    def refusal(self, *arguments, **extensions):
        error = self.predict(*arguments, **extensions)["error"]
        return error["code"], error["description"]

    def warnings(self, *arguments, **extensions):
        return " ".join(self.predict(*arguments, **extensions)["result"].get("warnings", []))
