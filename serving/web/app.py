"""The Flask application: which path leads where, and who is let in."""

import flask
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import HTTPException, Unauthorized

from pathembed.serving import page
from pathembed.serving.jobs import routes as inference
from pathembed.serving.jobs.service import JobService
from pathembed.serving.predict import routes as predict
from pathembed.serving.results import routes as results
from pathembed.serving.results import tag_routes
from pathembed.serving.results.archive import ResultsArchive
from pathembed.serving.results.urls import ROOTS
from pathembed.serving.search import routes as search
from pathembed.serving.viewer import in_service as viewer
from pathembed.serving.web import health, metrics, openapi
from pathembed.serving.web.authentication import offered_token
from pathembed.serving.web.cors import Browsers
from pathembed.serving.web.json_bodies import problem_response, with_headers_of
from pathembed.serving.web.request_context import current_request
from pathembed.serving.web.service import Service


class _Application(flask.Flask):
    def log_exception(self, exc_info: object) -> None:
        """Flask's own line has the path, which may hold identifiers."""
        self.logger.error("A request failed through a fault of the service", exc_info=True)


def create_app(service: Service, jobs: JobService, archive: ResultsArchive) -> flask.Flask:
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
    with_problems: tuple[str, ...] = "/inference", "/results"
    if service.features:
        app.register_blueprint(search.blueprint(service, service.features))
        classifiers = jobs.classifiers.by_file.values()
        app.register_blueprint(viewer.blueprint(service, service.features, classifiers, search.embed_image))
        with_problems += "/search", "/view"
    service.requests.follow(app)
    Browsers(service.settings, service.platform.address(service.settings)[0]).guard(app)

    @app.errorhandler(HTTPException)
    def render_error(error: HTTPException) -> flask.Response:
        if flask.request.blueprint != "predict" and flask.request.path.startswith(with_problems):
            return with_headers_of(error, problem_response(error.code or 500, error.description or error.name))
        return predict.render_http_error(error, service.metrics)

    @app.before_request
    def let_in() -> None:
        request = flask.request
        if request.blueprint == "health":
            return
        token = None if request.blueprint == "viewer" else service.token  # which asks for it itself
        if token and not token.admits(offered_token(request)) and not _has_a_jobs_key(request, jobs):
            problem = "This service needs its token. Send the header Authorization: Bearer TOKEN."
            raise Unauthorized(problem, www_authenticate=WWWAuthenticate("Bearer", {"realm": "pathembed"}))
        if current_request().is_late and request.method != "GET":
            raise service.unavailable()

    return app


def _has_a_jobs_key(request: flask.Request, jobs: JobService) -> bool:
    """The next Application in a pipeline is not given the token. Its keys let it read results and call back."""
    if request.endpoint == "inference.done":
        return jobs.is_call_back_key((request.view_args or {})["key"])
    if (request.blueprint or "").startswith("results"):
        current_request().only_studies = jobs.studies_readable_with(offered_token(request))
    return current_request().only_studies is not None
