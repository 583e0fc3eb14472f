"""POST /predict and its aliases."""

import dataclasses
import select
import socket
from typing import Any

import flask
from werkzeug.exceptions import BadRequest, HTTPException, ServiceUnavailable

from model.batcher import Caller
from model.encoder import ModelInfo
from model.errors import AbandonedError
from serving.bodies import json_response, printable, read_json
from serving.predict.codes import INTERNAL, INVALID_REQUEST
from serving.predict.predictions import predict
from serving.service import Service

_CLIENT_CLOSED_REQUEST = 499
_CODES = {404: "NOT_FOUND", 405: "NOT_FOUND", 500: INTERNAL, 503: "UNAVAILABLE"}


def blueprint(service: Service) -> flask.Blueprint:
    routes = flask.Blueprint("predict", __name__)

    def handle(**_: str) -> flask.Response:
        body = read_json(flask.request, service.settings.max_body_bytes)
        if not (encoder := service.encoder):
            raise ServiceUnavailable("The model is still loading. Try again when /health answers 200.", retry_after=5)
        if not isinstance(body, dict) or not isinstance(body.get("instances"), list):
            raise BadRequest('The body must be a JSON object with a list named "instances".')
        connection = flask.request.environ.get("gunicorn.socket")
        try:
            predictions = predict(body["instances"], service, encoder, Caller(has_left=lambda: _is_closed(connection)))
        except AbandonedError:
            return flask.Response(status=_CLIENT_CLOSED_REQUEST)
        return json_response({"predictions": predictions, **_model_fields(encoder.info, service.platform.on_vertex)})

    paths = [
        "/predict",
        *(f"/{prefix}:{verb}" for prefix in ("", "<path:_name>") for verb in ("predict", "rawPredict")),
    ]
    for path in dict.fromkeys([*paths, service.platform.predict_route or paths[0]]):
        routes.add_url_rule(path, view_func=handle, methods=["POST"])
    return routes


def render_http_error(error: HTTPException) -> flask.Response:
    status = error.code or 500
    problem = {"code": _CODES.get(status, INVALID_REQUEST), "description": printable(error.description or error.name)}
    response = json_response({"error": problem}, status)
    response.headers.extend((name, value) for name, value in error.get_headers() if name != "Content-Type")
    return response


def _model_fields(info: ModelInfo, on_vertex: bool) -> dict[str, Any]:
    """Vertex AI adds the model's names itself."""
    version = info.model_sha256[:12]
    names = {"deployedModelId": version, "model": info.model, "modelVersionId": version, "modelDisplayName": info.model}
    return {"metadata": dataclasses.asdict(info)} | ({} if on_vertex else names)


def _is_closed(connection: socket.socket | None) -> bool:
    if connection is None:
        return False
    poll = select.poll()
    poll.register(connection, getattr(select, "POLLRDHUP", select.POLLHUP))
    return bool(poll.poll(0))
