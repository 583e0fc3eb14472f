"""POST /predict and its aliases."""

import dataclasses
from collections import Counter
from typing import Any

import flask
from werkzeug.exceptions import HTTPException

from pathembed.model.encoder import ModelInfo
from pathembed.serving.predict.error_codes import INVALID_REQUEST, STATUS_CODES
from pathembed.serving.predict.predictions import predict
from pathembed.serving.predict.request_schema import parse_body
from pathembed.serving.predict.request_state import PredictState
from pathembed.serving.web.json_bodies import json_response, printable, read_json_and_queue, with_headers_of
from pathembed.serving.web.metrics import Metrics
from pathembed.serving.web.request_context import current_request
from pathembed.serving.web.service import Service


def blueprint(service: Service) -> flask.Blueprint:
    routes = flask.Blueprint("predict", __name__)

    def embed(**_: str) -> flask.Response:
        encoder = service.ready_encoder()
        instances, ignored_fields = parse_body(read_json_and_queue(service), service.settings.max_instances)
        predictions = predict(instances, PredictState(service, encoder, current_request(), ignored_fields))
        _count_errors(Counter(each["error"]["code"] for each in predictions if "error" in each), service.metrics)
        with service.metrics.timed("render"):
            return json_response(
                {"predictions": predictions, **_model_fields(encoder.info, service.platform.on_vertex)}
            )

    paths = [
        "/predict",
        *(f"/{prefix}:{verb}" for prefix in ("", "<path:_name>") for verb in ("predict", "rawPredict")),
    ]
    for path in dict.fromkeys([*paths, service.platform.predict_route or paths[0]]):
        routes.add_url_rule(path, view_func=embed, methods=["POST"])
    return routes


def render_http_error(error: HTTPException, metrics: Metrics) -> flask.Response:
    status = error.code or 500
    _count_errors({(code := STATUS_CODES.get(status, INVALID_REQUEST)): 1}, metrics)
    problem = {"code": code, "description": printable(error.description or error.name)}
    return with_headers_of(error, json_response({"error": problem}, status))


def _count_errors(counts: dict[str, int], metrics: Metrics) -> None:
    for code, count in counts.items():
        metrics.errors.labels(code).inc(count)
    if counts:
        current_request().facts["errors"] = counts


def _model_fields(info: ModelInfo, on_vertex: bool) -> dict[str, Any]:
    """Vertex AI adds the model's names itself."""
    version = info.model_sha256[:12]
    names = {"deployedModelId": version, "model": info.model, "modelVersionId": version, "modelDisplayName": info.model}
    return {"metadata": dataclasses.asdict(info)} | ({} if on_vertex else names)
