"""The archive's address, as the current request's client can use it."""

import re
from collections.abc import Iterable
from urllib.parse import quote

import flask

from pathembed.serving.results.keys import Level
from pathembed.serving.settings import ServeSettings

ROOTS = ("/results", "/results/v1", "/results/v1-prerelease")
_SIGNS_OF_A_PROXY = ("Forwarded", "Via", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-Ip")


def archive_url(settings: ServeSettings) -> str:
    request = flask.request
    root = next(each for each in reversed(ROOTS) if request.path.startswith(f"{each}/"))
    if settings.public_url:
        return settings.public_url.rstrip("/") + root
    host, port = request.host, request.server and request.server[1]
    is_direct = not any(name in request.headers for name in _SIGNS_OF_A_PROXY)
    if is_direct and port not in (None, 80, 443) and not re.search(r":\d+$", request.headers.get("Host", ":0")):
        host = f"{host}:{port}"  # dicomweb-client leaves the port out of its Host header
    return f"{request.scheme}://{host}{request.root_path}{root}"


def resource_url(root: str, uids: Iterable[str]) -> str:
    """Of a study, a series or an instance, by its UIDs from the study down."""
    return root + "".join(f"/{level.table}/{quote(uid, safe='')}" for level, uid in zip(Level, uids, strict=False))


def warn_of_more(response: flask.Response) -> flask.Response:
    response.headers["Warning"] = '299 pathembed "There are additional results that can be requested"'
    return response
