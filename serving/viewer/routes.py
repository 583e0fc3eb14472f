"""The viewer's blueprint: its pages, their files, and what all of its replies have in common."""

import functools
import importlib.metadata
import importlib.resources
from pathlib import Path

import flask
from werkzeug.exceptions import HTTPException, NotFound, Unauthorized

from pathembed.analysis.errors import NotFoundError
from pathembed.model.errors import ModelError
from pathembed.pathology.errors import FAILURES
from pathembed.serving.viewer import browser, cohort_routes, mark_routes, picture_routes, query_routes, sessions
from pathembed.serving.viewer.cohort import Cohort
from pathembed.serving.viewer.exchange import Host
from pathembed.serving.web.authentication import Token
from pathembed.serving.web.json_bodies import problem_response, with_headers_of

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",  # or another site could show a tile in an <img>
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_LEAFLET = {"leaflet.js": "leaflet-src.esm.js", "leaflet.css": "leaflet.css"}
_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_PAGES = ("viewer.cohort_page", "viewer.slide_page")


def blueprint(cohort: Cohort, host: Host, token: Token | None) -> flask.Blueprint:
    """It asks for the token itself, since a browser cannot send one with a link or a tile."""
    routes = flask.Blueprint("viewer", __name__, template_folder="browser")

    @routes.get("/view")
    @routes.get("/view/")
    def cohort_page() -> str:
        return _page("cohort.html")

    @routes.get("/view/<name>")
    def slide_page(name: str) -> tuple[str, int]:
        try:
            cohort.placement(cohort.find(name))
            return _page("slide.html", name=name), 200
        except FAILURES as error:
            return _page("problem.html", problem=str(error).encode(errors="replace").decode()), _status(error)

    @routes.get("/viewer/files/<name>")
    def file(name: str) -> flask.Response:
        if not (path := _files().get(name)):
            raise NotFound("The viewer has no such file.")
        return flask.send_file(path, _TYPES[path.suffix], max_age=0)

    cohort_routes.add(routes, cohort)
    picture_routes.add(routes, cohort, host)
    query_routes.add(routes, cohort, host)
    mark_routes.add(routes, cohort, host)
    if token:
        sessions.add(routes, token)

    @routes.after_request
    def protect(response: flask.Response) -> flask.Response:
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response

    @routes.errorhandler(HTTPException)
    def refuse(error: HTTPException) -> flask.Response:
        if isinstance(error, Unauthorized) and flask.request.endpoint in _PAGES:
            return with_headers_of(error, flask.Response(_page("sign_in.html"), 401))
        return with_headers_of(error, problem_response(error.code or 500, error.description or error.name))

    for kind in (*FAILURES, ModelError):
        routes.register_error_handler(kind, lambda error: problem_response(_status(error), str(error)))
    return routes


def _status(error: Exception) -> int:
    return 404 if isinstance(error, NotFoundError) else 409


def _page(template: str, **facts: str) -> str:
    """Its addresses are relative, so that a proxy may put it under a path."""
    return flask.render_template(template, root="../" * (flask.request.path != "/view"), **facts)


@functools.cache
def _files() -> dict[str, Path]:
    leaflet = Path(str(importlib.metadata.distribution("xstatic-leaflet").locate_file("xstatic/pkg/leaflet/data")))
    ours = Path(str(importlib.resources.files(browser))).iterdir()
    return {each.name: each for each in ours if each.suffix in _TYPES} | {
        name: leaflet / file for name, file in _LEAFLET.items()
    }
