"""A browser gives the token once, in a header, for a cookie that opens the viewer and nothing else."""

import hmac
import re
import time

import flask
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Unauthorized

from pathembed.serving.web.authentication import Token, offered_token

_SECONDS = 12 * 3600


def add(routes: flask.Blueprint, token: Token) -> None:
    cookie = f"pathembed-{token.sign('cookie')[:8]}"  # services on one host share their cookies, whatever their ports

    def has_session() -> bool:
        match = re.fullmatch(r"([0-9]{1,12})\.([0-9a-f]+)", flask.request.cookies.get(cookie, ""))
        return bool(match and int(match[1]) > time.time() and hmac.compare_digest(match[2], token.sign(match[1])))

    @routes.before_request
    def let_in() -> None:
        request = flask.request
        if request.endpoint == "viewer.file" or token.admits(offered_token(request)):
            return
        if request.endpoint == "viewer.sign_in" or not has_session():
            problem = "This viewer needs the service's token. Reload the page to give it."
            raise Unauthorized(problem, www_authenticate=WWWAuthenticate("Bearer", {"realm": "pathembed"}))

    @routes.post("/viewer/session")
    def sign_in() -> flask.Response:
        response, end = flask.Response(status=204), str(int(time.time()) + _SECONDS)
        is_https = flask.request.is_secure or flask.request.headers.get("Origin", "").startswith("https:")
        response.set_cookie(cookie, f"{end}.{token.sign(end)}", secure=is_https, httponly=True, samesite="Lax")
        return response
