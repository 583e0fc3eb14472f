"""Keeps other sites' pages out, though their visitor's browser can reach us, and gives CORS to those that are named."""

import re

import flask
from werkzeug.datastructures import Headers
from werkzeug.exceptions import Forbidden

from pathembed.serving.settings import ServeSettings
from pathembed.serving.web.authentication import is_loopback
from pathembed.serving.web.origin_parsing import Host, Origin, allowed_host, allowed_origin
from pathembed.serving.web.request_context import current_request

_METHODS = "GET, HEAD, POST, PATCH, DELETE"
_EXPOSED = (
    "Accept-Ranges, Content-Location, Content-Range, Location, Retry-After, Warning, WWW-Authenticate, X-Request-Id, "
    "erroneous-dicom-attributes"
)
_PREFLIGHT_SECONDS = "600"


class Browsers:
    def __init__(self, settings: ServeSettings, bound_to: str) -> None:
        self._viewers = {allowed_origin(each) for each in settings.allow_origin or ()}
        named = [allowed_host(each) for each in settings.allow_host or ()]
        public = Origin.parse("/".join((settings.public_url or "").split("/")[:3]))
        self._own = {Origin.at(scheme, host) for host in named for scheme in ("http", "https")} | {public}
        self._names = {host.name for host in (*named, Host.parse(bound_to), public and public.host) if host}
        self._checks_host = is_loopback(bound_to)

    def guard(self, app: flask.Flask) -> None:
        """Before the token is asked for: a preflight never carries one."""
        app.before_request(self._admit)
        app.after_request(self._share)

    def _admit(self) -> flask.Response | None:
        request = flask.request
        if request.blueprint == "health":
            return None
        host = Host.parse(request.headers.get("Host", ""))
        if self._checks_host and _is_browser(request.headers) and not self._is_our_name(host):
            raise Forbidden(
                f"This service listens on loopback, and does not answer browsers under the name {host or 'given'}. "
                f"If that name is its own, start it with --public-url, or with --allow-host {host or 'NAME'}."
            )
        if self._viewer():
            is_preflight = request.method == "OPTIONS" and "Access-Control-Request-Method" in request.headers
            return _preflight(request.headers) if is_preflight else None
        if self._is_from_another_site(request, host):
            origin = Origin.parse(request.headers.get("Origin", ""))
            raise Forbidden(
                f"Pages of {origin or 'an unnamed origin'} may not call this service. To let them, start it with "
                f"--allow-origin {origin or 'ORIGIN'}. If that is its own address, give --public-url or --allow-host."
            )
        return None

    def _is_our_name(self, host: Host | None) -> bool:
        """A site that points its name at 127.0.0.1 is, to the browser, of our origin. Only Host gives it away."""
        if not host:
            return False
        domains = tuple(each.removeprefix("*") for each in self._names if each.startswith("*."))
        return host.is_beyond_dns or host.name in self._names or host.name.endswith(domains)

    def _is_from_another_site(self, request: flask.Request, host: Host | None) -> bool:
        site = request.headers.get("Sec-Fetch-Site")  # a page cannot set it, and a proxy leaves it alone
        if "Origin" not in request.headers:  # a link may be followed: the page that holds it cannot read the reply
            return site in ("cross-site", "same-site") and request.method not in ("GET", "HEAD")
        if not (origin := Origin.parse(request.headers["Origin"])):  # "null": a file, or any site's sandboxed frame
            return True
        if origin in self._own or site == "same-origin":
            return False
        # The scheme is the origin's own, since a proxy may have ended TLS.
        return not host or origin != Origin.at(origin.scheme, host) or site in ("cross-site", "same-site")

    def _viewer(self) -> str | None:
        stated = flask.request.headers.get("Origin", "")
        return stated if Origin.parse(stated) in self._viewers else None

    def _share(self, response: flask.Response) -> flask.Response:
        response.vary.add("Origin")
        if flask.request.blueprint != "health" and (viewer := self._viewer()):
            response.headers.update({"Access-Control-Allow-Origin": viewer, "Access-Control-Expose-Headers": _EXPOSED})
        return response


def _is_browser(headers: Headers) -> bool:
    """By what a page cannot take out of a request. It can reword Accept-Language, and in some browsers User-Agent.

    Node's fetch sends Accept-Language too, but with Sec-Fetch-Mode alone: a browser sends that with Sec-Fetch-Site or
    not at all, and a page can set neither. PowerShell and others call themselves Mozilla, but name no engine.
    """
    if "Sec-Fetch-Mode" in headers:
        return "Sec-Fetch-Site" in headers
    names_an_engine = re.search(r"Gecko|AppleWebKit", headers.get("User-Agent", ""))
    return bool(names_an_engine) or any(name in headers for name in ("Accept-Language", "Origin", "Sec-Fetch-Site"))


def _preflight(asked: Headers) -> flask.Response:
    current_request().route = "preflight"
    headers = {
        "Access-Control-Allow-Methods": _METHODS,
        "Access-Control-Allow-Headers": ", ".join(
            re.findall(r"[\w-]+", asked.get("Access-Control-Request-Headers", "Authorization"), re.ASCII)
        ),
        "Access-Control-Max-Age": _PREFLIGHT_SECONDS,
        "Vary": "Access-Control-Request-Headers",
    }
    if "Access-Control-Request-Private-Network" in asked:  # Chromium, for a public page that calls a local address
        headers["Access-Control-Allow-Private-Network"] = "true"
    return flask.Response(status=204, headers=headers)
