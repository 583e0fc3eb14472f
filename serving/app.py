"""The Flask application: which path leads where, and who is let in."""

import flask
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import HTTPException, Unauthorized

from serving import health, metrics, openapi, page
from serving.inference import routes as inference
from serving.inference.jobs import Jobs
from serving.predict import routes as predict
from serving.service import Service
from serving.visits import current_visit


class _Application(flask.Flask):
    def log_exception(self, exc_info: object) -> None:
        """Flask's own line has the path, which may hold identifiers."""
        self.logger.error("A request failed through a fault of the service", exc_info=True)


def create_app(service: Service, jobs: Jobs) -> flask.Flask:
    app = _Application("pathembed", static_folder=None)
    app.url_map.merge_slashes = False
    app.config["PROVIDE_AUTOMATIC_OPTIONS"] = False
    for routes in (
        health.blueprint(service.platform, lambda: service.state),
        predict.blueprint(service),
        inference.blueprint(service, jobs),
        metrics.blueprint(service.metrics),
        openapi.blueprint(service),
        page.blueprint(service),
    ):
        app.register_blueprint(routes)
    app.register_error_handler(HTTPException, lambda error: predict.render_http_error(error, service.metrics))
    service.visits.follow(app)

    @app.before_request
    def let_in() -> None:
        if flask.request.blueprint == "health":
            return
        if service.token and not service.token.admits(flask.request.headers.get("Authorization", "")):
            problem = "This service needs its token. Send the header Authorization: Bearer TOKEN."
            raise Unauthorized(problem, www_authenticate=WWWAuthenticate("Bearer", {"realm": "pathembed"}))
        if current_visit().is_late and flask.request.method != "GET":
            raise service.unavailable()

    return app
