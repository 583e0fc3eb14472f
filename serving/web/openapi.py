"""GET /openapi.json. The `:predict` schemas come from the models that read requests."""

import functools
import importlib.metadata
from typing import get_args

import flask
from pydantic.json_schema import models_json_schema

from pathembed.serving.jobs import openapi as inference
from pathembed.serving.predict.reply_schema import PredictReply, Refusal
from pathembed.serving.predict.request_schema import PredictInstance
from pathembed.serving.results import openapi as results
from pathembed.serving.search import openapi as search
from pathembed.serving.web.health import JobRefusal
from pathembed.serving.web.json_bodies import json_response
from pathembed.serving.web.openapi_schemas import (
    TEXT,
    WHOLE,
    Schema,
    body,
    list_of,
    named,
    one_of,
    record,
    refusals,
    reply,
)
from pathembed.serving.web.service import Service

_EXAMPLE = {"image_file_uri": "gs://bucket/tissue.png", "patch_coordinates": [{"x_origin": 0, "y_origin": 0}]}
_PREDICT = {
    "summary": "Embed patches",
    "description": "Any path that ends in :predict or :rawPredict is the same. Each instance succeeds or fails alone.",
    "requestBody": body(record({"instances": list_of(named("PredictInstance"))}), {"instances": [_EXAMPLE]}),
    "responses": {"200": reply("A prediction for each instance, in order.", named("PredictReply"))}
    | refusals(400, 408, 413, 415, 429, 503, 504),
}
_JOBS_REFUSED = {"jobsRefused": one_of(*get_args(JobRefusal))}
_READY = {
    "summary": "Whether the service can embed",
    "security": [],
    "responses": {
        "200": reply("It can.", record({"status": one_of("READY")}, _JOBS_REFUSED)),
        "503": reply("It cannot.", record({"status": one_of("NOT_READY", "STOPPING", "ENGINE_FAILED")}, _JOBS_REFUSED)),
    },
}
_LIVE = {
    "summary": "Whether the process answers",
    "security": [],
    "responses": {"200": reply("It does.", record({"status": one_of("LIVE")}))},
}
_PROBLEM = record({"type": TEXT, "title": TEXT, "status": WHOLE, "detail": TEXT, "details": TEXT})


def blueprint(service: Service) -> flask.Blueprint:
    routes = flask.Blueprint("openapi", __name__)
    routes.add_url_rule(
        "/openapi.json", "read", lambda: json_response(_document(bool(service.token), bool(service.features)))
    )
    return routes


@functools.cache
def _document(has_token: bool, has_features: bool) -> Schema:
    def get(summary: str, schema: Schema, media_type: str) -> Schema:
        return {"get": {"summary": summary, "responses": {"200": reply(summary, schema, media_type)} | refusals()}}

    models = [(each, "validation") for each in (PredictInstance, PredictReply, Refusal)]
    _, schemas = models_json_schema(models, ref_template=named("{model}")["$ref"])  # type: ignore[arg-type]
    return {
        "openapi": "3.1.0",
        "info": {"title": "pathembed", "version": importlib.metadata.version("pathembed")},
        "security": [{"token": []}] if has_token else [],
        "paths": {
            "/predict": {"post": _PREDICT},
            **inference.PATHS,
            **results.PATHS,
            **(search.PATHS if has_features else {}),
            "/health": {"get": _READY},
            "/health/ready": {"get": _READY},
            "/health/live": {"get": _LIVE},
            "/metrics": get("Metrics for Prometheus", TEXT, "text/plain"),
            "/openapi.json": get("This document", {"type": "object"}, "application/json"),
        },
        "components": {
            "schemas": schemas["$defs"] | {"Problem": _PROBLEM},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
