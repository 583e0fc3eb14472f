"""The Flask application: which path leads where."""

import flask
from werkzeug.exceptions import HTTPException

from serving import health
from serving.inference import routes as inference
from serving.inference.jobs import Jobs
from serving.predict import routes as predict
from serving.service import Service


def create_app(service: Service, jobs: Jobs) -> flask.Flask:
    app = flask.Flask("pathembed", static_folder=None)
    app.url_map.merge_slashes = False
    app.register_blueprint(health.blueprint(service))
    app.register_blueprint(predict.blueprint(service))
    app.register_blueprint(inference.blueprint(jobs))
    app.register_error_handler(HTTPException, predict.render_http_error)
    return app
