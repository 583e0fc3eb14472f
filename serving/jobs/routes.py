"""POST /inference, its status and cancellation, and the response URI that we give to other Applications."""

from urllib.parse import quote

import flask
from werkzeug.exceptions import BadRequest, NotFound
from werkzeug.routing import BaseConverter

from pathembed.serving.jobs.errors import InvalidRequestError
from pathembed.serving.jobs.output_resources import resources_of
from pathembed.serving.jobs.queue import Job
from pathembed.serving.jobs.service import JobService
from pathembed.serving.web.json_bodies import json_response, printable, problem_response, read_json
from pathembed.serving.web.service import Service

_MAX_BODY_BYTES = 10_000_000


class _AnyText(BaseConverter):
    regex, part_isolating = ".+", False


def blueprint(service: Service, jobs: JobService) -> flask.Blueprint:
    routes = flask.Blueprint("inference", __name__)
    routes.record_once(lambda state: state.app.url_map.converters.update(text=_AnyText))

    def find(transaction_id: str) -> tuple[Job, dict[str, object]]:
        job, progress = jobs.find(transaction_id.strip())
        if not job:
            raise NotFound("There is no job with this transactionId, or its status has expired.")
        return job, progress

    @routes.post("/inference", strict_slashes=False)
    def submit() -> flask.Response:
        transaction_id = jobs.submit(read_json(service, _MAX_BODY_BYTES), service.url)
        url = f"{service.url}/inference/status/{quote(transaction_id, safe='')}"
        return json_response({"status": url, "transactionId": transaction_id})

    @routes.get("/inference/status/<text:transaction_id>")
    def status(transaction_id: str) -> flask.Response:
        return _status(*find(transaction_id))

    @routes.delete("/inference/<text:transaction_id>")
    def delete(transaction_id: str) -> flask.Response:
        job, _ = find(transaction_id)
        if not job.code:
            return _status(jobs.cancel(job), {})
        jobs.forget(job)
        return _status(job, {})

    @routes.after_app_request
    def allow_only_what_is_meant(response: flask.Response) -> flask.Response:
        """A transactionId may have slashes, so the route above matches the others' paths too."""
        if response.allow and flask.request.path.startswith(("/inference/status/", "/inference/done/")):
            response.headers["Allow"] = ", ".join(each for each in response.allow if each != "DELETE")
        return response

    @routes.post("/inference/done/<key>")
    def done(key: str) -> flask.Response:
        jobs.take_call_back(key, read_json(service, _MAX_BODY_BYTES))
        return json_response({})

    @routes.errorhandler(InvalidRequestError)
    def invalid(error: InvalidRequestError) -> flask.Response:
        parameters = [{"name": printable(error.field), "reason": printable(error.problem)}]
        return problem_response(422, str(error), {"invalid-params": parameters})

    @routes.errorhandler(BadRequest)
    def unreadable(error: BadRequest) -> flask.Response:
        """The draft has no 400."""
        return problem_response(422, error.description or error.name)

    return routes


def _status(job: Job, progress: dict[str, object]) -> flask.Response:
    extras = {
        "reason" if job.state == "Failed" else "message": job.message,
        "code": job.code,
        "progress": progress if job.state == "InProcess" else None,
        "outputResources": resources_of(job),
    }
    document = {"details": job.state, "status": job.state, "transactionId": job.transaction_id}
    return json_response(document | {name: value for name, value in extras.items() if value})
