"""The page at /."""

import base64
import hashlib
import importlib.resources
import shlex

import flask
from werkzeug.exceptions import Unauthorized

from pathembed.model.options import DEFAULT_MODEL
from pathembed.serving.web.json_bodies import with_headers_of
from pathembed.serving.web.service import Service


def blueprint(service: Service) -> flask.Blueprint:
    routes = flask.Blueprint("page", __name__)
    # All in one reply: a browser cannot send a bearer token for a page's scripts.
    template, script, style = (
        importlib.resources.files(__name__).joinpath(name).read_text("utf-8")
        for name in ("index.html", "page.js", "page.css")
    )
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; img-src data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )

    def render(status: int, **facts: object) -> flask.Response:
        text = flask.render_template_string(template, script=script, style=style, **facts)
        return flask.Response(text, status, {"Content-Security-Policy": policy, "Cache-Control": "no-store"})

    @routes.get("/")
    def show() -> flask.Response:
        model = service.encoder and service.encoder.info
        return render(
            200,
            state=service.state,
            model=model,
            is_default=model and model.model == DEFAULT_MODEL,
            has_token=bool(service.token),
            has_viewer=bool(service.features),
            url=shlex.quote(f"{service.url}/predict"),
        )

    @routes.errorhandler(Unauthorized)
    def ask_for_token(error: Unauthorized) -> flask.Response:
        """The same page, without anything that it would say of the service."""
        return with_headers_of(error, render(401))

    return routes


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
