"""The stock pipeline, as a WSGI application: ez-wsi-dicomweb cuts the patches and plain TensorFlow embeds them."""

import json
import os

import numpy as np
import tensorflow as tf
from ez_wsi_dicomweb.credential_factory import NoAuthCredentialsFactory
from ez_wsi_dicomweb.dicom_slide import DicomSlide
from ez_wsi_dicomweb.dicom_web_interface import DicomWebInterface
from ez_wsi_dicomweb.ml_toolkit.dicom_path import FromString
from werkzeug import Request, Response

_model = tf.saved_model.load(os.environ["STOCK_MODEL"])


@Request.application
def application(request: Request) -> Response:
    if request.method == "GET":
        return Response("ready")
    (instance,) = request.json["instances"]
    path, places = instance["dicom_path"], instance["patch_coordinates"]
    slide = DicomSlide(DicomWebInterface(NoAuthCredentialsFactory()), FromString(path["series_path"]))
    level = slide.get_instance_level(path["instance_uids"][0])
    patches = [slide.get_patch(level, place["x_origin"], place["y_origin"], 224, 224) for place in places]
    slide.init_slide_frame_cache()
    slide.preload_patches_in_frame_cache(patches, blocking=True)
    pixels = np.array([patch.image_bytes() for patch in patches], np.float32) / 255
    (vectors,) = _model.signatures["serving_default"](tf.constant(pixels)).values()
    rows = zip(places, vectors.numpy().tolist(), strict=True)
    result = {"patch_embeddings": [{"patch_coordinate": place, "embedding_vector": row} for place, row in rows]}
    return Response(json.dumps({"predictions": [{"result": result}]}), mimetype="application/json")
