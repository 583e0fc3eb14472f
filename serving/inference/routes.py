"""POST /inference and its status, with errors as RFC 7807 problems."""

import http
from typing import Any
from urllib.parse import quote

import flask
from werkzeug.exceptions import HTTPException, NotFound
from werkzeug.routing import BaseConverter

from serving.bodies import json_response, printable, read_json, with_headers_of
from serving.inference.completion import resources_of
from serving.inference.errors import DuplicateJobError, InvalidRequestError, UnavailableError
from serving.inference.jobs import Jobs
from serving.service import Service

_MAX_BODY_BYTES = 10_000_000


class _AnyText(BaseConverter):
    regex, part_isolating = ".+", False


def blueprint(service: Service, jobs: Jobs) -> flask.Blueprint:
    routes = flask.Blueprint("inference", __name__)
    routes.record_once(lambda state: state.app.url_map.converters.update(text=_AnyText))

    @routes.post("/inference", strict_slashes=False)
    def submit() -> flask.Response:
        transaction_id = jobs.submit(read_json(service, _MAX_BODY_BYTES))
        url = f"{flask.request.url_root}inference/status/{quote(transaction_id, safe='')}"
        return json_response({"status": url, "transactionId": transaction_id})

    @routes.get("/inference/status/<text:transaction_id>")
    def status(transaction_id: str) -> flask.Response:
        job, progress = jobs.find(transaction_id.strip())
        if not job:
            raise NotFound("There is no job with this transactionId, or its status has expired.")
        extras = {
            "reason" if job.state == "Failed" else "message": job.message,
            "code": job.code,
            "progress": progress if job.state == "InProcess" else None,
            "outputResources": resources_of(job),
        }
        document = {"details": job.state, "status": job.state, "transactionId": job.transaction_id}
        return json_response(document | {name: value for name, value in extras.items() if value})

    @routes.errorhandler(InvalidRequestError)
    def invalid(error: InvalidRequestError) -> flask.Response:
        return _problem(
            422, str(error), {"invalid-params": [{"name": printable(error.field), "reason": printable(error.problem)}]}
        )

    @routes.errorhandler(DuplicateJobError)
    def duplicate(error: DuplicateJobError) -> flask.Response:
        return _problem(409, str(error))

    @routes.errorhandler(UnavailableError)
    def unavailable(error: UnavailableError) -> flask.Response:
        response = _problem(503, str(error))
        response.headers["Retry-After"] = "60"
        return response

    @routes.errorhandler(HTTPException)
    def other(error: HTTPException) -> flask.Response:
        status = 422 if error.code == 400 else error.code or 500
        return with_headers_of(error, _problem(status, error.description or error.name))

    return routes


def _problem(status: int, detail: str, more: dict[str, Any] | None = None) -> flask.Response:
    """The draft's examples say `details` where the RFC says `detail`."""
    text, title = printable(detail), http.HTTPStatus(status).phrase
    document = {"type": "about:blank", "title": title, "status": status, "detail": text, "details": text}
    return json_response(document | (more or {}), status, "application/problem+json")
