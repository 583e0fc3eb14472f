"""/results/extendedquerytags and /results/operations."""

import datetime
import sqlite3
from typing import Any

import flask
from werkzeug.exceptions import UnsupportedMediaType

from pathembed.serving.results.archive import ResultsArchive
from pathembed.serving.results.keys import parse_path
from pathembed.serving.results.query import MAX_PAGE, parse_paging
from pathembed.serving.results.tag_requests import parse_additions, parse_query_status
from pathembed.serving.results.urls import archive_url, warn_of_more
from pathembed.serving.web.json_bodies import json_response, read_json
from pathembed.serving.web.service import Service

_MAX_BODY_BYTES = 1_000_000


def blueprint(service: Service, archive: ResultsArchive) -> flask.Blueprint:
    routes = flask.Blueprint("tags", __name__)

    def body() -> Any:
        if not flask.request.is_json:
            raise UnsupportedMediaType("Send the header Content-Type: application/json.")
        return read_json(service, _MAX_BODY_BYTES)

    def root() -> str:
        return archive_url(service.settings)

    @routes.post("/extendedquerytags", strict_slashes=False)
    def add() -> flask.Response:
        reference = _operation_reference(archive.opened.tags.add(parse_additions(body())), root())
        archive.has_work.set()
        response = json_response(reference, 202)
        response.location = reference["href"]
        return response

    @routes.get("/extendedquerytags", strict_slashes=False)
    def list_all() -> flask.Response:
        limit, offset = _paging()
        return json_response([_tag(each, root()) for each in archive.opened.tags.all()[offset:][:limit]])

    @routes.get("/extendedquerytags/<path>")
    def get(path: str) -> flask.Response:
        return json_response(_tag(archive.opened.tags.get(parse_path(path)), root()))

    @routes.patch("/extendedquerytags/<path>")
    def update(path: str) -> flask.Response:
        tag = archive.opened.tags.set_query_status(parse_path(path), parse_query_status(body()))
        return json_response(_tag(tag, root()))

    @routes.delete("/extendedquerytags/<path>")
    def delete(path: str) -> flask.Response:
        archive.opened.tags.delete(parse_path(path))
        return flask.Response(status=204)

    @routes.get("/extendedquerytags/<path>/errors")
    def errors(path: str) -> flask.Response:
        limit, offset = _paging()
        found = archive.opened.tags.errors(parse_path(path), limit + 1, offset)
        response = json_response([_error(each) for each in found[:limit]])
        return warn_of_more(response) if len(found) > limit else response

    @routes.get("/operations/<name>")
    def operation(name: str) -> flask.Response:
        found = archive.opened.tags.operation(name)
        return json_response(_operation(found, root()), 200 if found["status"] in ("Completed", "Failed") else 202)

    return routes


def _paging() -> tuple[int, int]:
    given = flask.request.args
    return parse_paging("limit", given.get("limit", str(MAX_PAGE))), parse_paging("offset", given.get("offset", "0"))


def _tag(tag: sqlite3.Row, root: str) -> dict[str, Any]:
    optional = {
        "privateCreator": tag["creator"],
        "errors": tag["errors"] and {"count": tag["errors"], "href": f"{root}/extendedquerytags/{tag['path']}/errors"},
        "operation": tag["operation"] and _operation_reference(tag["operation"], root),
    }
    document = {name: tag[name] for name in ("path", "vr", "level", "status")} | {"queryStatus": tag["query_status"]}
    return document | {name: value for name, value in optional.items() if value}


def _operation_reference(name: str, root: str) -> dict[str, str]:
    return {"id": name, "href": f"{root}/operations/{name}"}


def _operation(operation: sqlite3.Row, root: str) -> dict[str, Any]:
    is_complete = operation["status"] == "Completed"
    return {
        "operationId": operation["id"],
        "type": "Reindex",
        "operationType": "Reindex",  # the specification's table and its example differ
        "createdTime": _time(operation["created"]),
        "lastUpdatedTime": _time(operation["updated"]),
        "status": operation["status"],
        "percentComplete": 100 if is_complete else min(99, 100 * operation["done"] // max(1, operation["total"])),
        "resources": [f"{root}/extendedquerytags/{each}" for each in operation["paths"].split()],
    }


def _error(error: sqlite3.Row) -> dict[str, str]:
    return {
        "studyInstanceUid": error["study"],
        "seriesInstanceUid": error["series"],
        "sopInstanceUid": error["instance"],
        "createdTime": _time(error["created"]),
        "errorMessage": error["message"],
    }


def _time(seconds: float) -> str:
    return f"{datetime.datetime.fromtimestamp(seconds, datetime.UTC):%Y-%m-%dT%H:%M:%S.%f}Z"
