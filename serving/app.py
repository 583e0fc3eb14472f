"""The Flask application: which path leads where, and who is let in."""

import flask
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import HTTPException, Unauthorized

from serving import health, metrics, openapi, page
from serving.access import offered_token
from serving.bodies import problem_response, with_headers_of
from serving.jobs import routes as inference
from serving.jobs.jobs import Jobs
from serving.predict import routes as predict
from serving.results import routes as results
from serving.results import tag_routes
from serving.results.archive import ResultsArchive
from serving.results.urls import ROOTS
from serving.service import Service
from serving.visits import current_visit
from serving.web.browsers import Browsers


class _Application(flask.Flask):
    def log_exception(self, exc_info: object) -> None:
        """Flask's own line has the path, which may hold identifiers."""
        self.logger.error("A request failed through a fault of the service", exc_info=True)


def create_app(service: Service, jobs: Jobs, archive: ResultsArchive) -> flask.Flask:
    app = _Application("pathembed", static_folder=None)
    app.url_map.merge_slashes = False
    app.config["PROVIDE_AUTOMATIC_OPTIONS"] = False
    for routes in (
        health.blueprint(service.platform, service.health),
        predict.blueprint(service),
        inference.blueprint(service, jobs),
        metrics.blueprint(service.metrics),
        openapi.blueprint(service),
        page.blueprint(service),
    ):
        app.register_blueprint(routes)
    for routes in (results.blueprint(service, archive), tag_routes.blueprint(service, archive)):
        for root in ROOTS:
            app.register_blueprint(routes, url_prefix=root, name=routes.name + root.removeprefix(ROOTS[0]))
    service.visits.follow(app)
    Browsers(service.settings, service.platform.address(service.settings)[0]).guard(app)

    @app.errorhandler(HTTPException)
    def render_error(error: HTTPException) -> flask.Response:
        if flask.request.blueprint != "predict" and flask.request.path.startswith(("/inference", "/results")):
            return with_headers_of(error, problem_response(error.code or 500, error.description or error.name))
        return predict.render_http_error(error, service.metrics)

    @app.before_request
    def let_in() -> None:
        request = flask.request
        if request.blueprint == "health":
            return
        if service.token and not service.token.admits(offered_token(request)) and not _has_a_jobs_key(request, jobs):
            problem = "This service needs its token. Send the header Authorization: Bearer TOKEN."
            raise Unauthorized(problem, www_authenticate=WWWAuthenticate("Bearer", {"realm": "pathembed"}))
        if current_visit().is_late and request.method != "GET":
            raise service.unavailable()

    return app


def _has_a_jobs_key(request: flask.Request, jobs: Jobs) -> bool:
    """The next Application in a pipeline is not given the token. Its keys let it read results and call back."""
    if request.endpoint == "inference.done":
        return jobs.is_call_back_key((request.view_args or {})["key"])
    if (request.blueprint or "").startswith("results"):
        current_visit().only_studies = jobs.studies_readable_with(offered_token(request))
    return current_visit().only_studies is not None
