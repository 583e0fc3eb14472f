"""The health routes: whether the service is up, and whether it can embed."""

import json
from collections.abc import Callable
from http import HTTPStatus
from typing import Literal

import flask

from pathembed.serving.cloud_platforms import Platform

State = Literal["NOT_READY", "READY", "STOPPING", "ENGINE_FAILED"]
JobRefusal = Literal["QUEUE_FULL", "DISK_FULL", "DATA_DIRECTORY_UNUSABLE"]
Health = tuple[State, JobRefusal | None]

LIVE_PATH = "/health/live"


def ready_paths(platform: Platform) -> list[str]:
    return ["/health", "/health/ready", *filter(None, [platform.health_route])]


def health_answer(state: State | Literal["LIVE"], job_refusal: JobRefusal | None = None) -> tuple[HTTPStatus, bytes]:
    """A refusal of jobs leaves the status alone: :predict works, and jobs under way must stay within reach."""
    status = HTTPStatus.OK if state in ("LIVE", "READY") else HTTPStatus.SERVICE_UNAVAILABLE
    return status, json.dumps({"status": state} | ({"jobsRefused": job_refusal} if job_refusal else {})).encode()


def blueprint(platform: Platform, health: Callable[[], Health]) -> flask.Blueprint:
    routes = flask.Blueprint("health", __name__)

    def answer() -> flask.Response:
        status, body = health_answer("LIVE") if flask.request.path == LIVE_PATH else health_answer(*health())
        return flask.Response(body, status, mimetype="application/json")

    for path in dict.fromkeys([LIVE_PATH, *ready_paths(platform)]):
        routes.add_url_rule(path, view_func=answer)
    return routes
