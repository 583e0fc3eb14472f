"""QIDO-RS and WADO-RS under /results."""

import functools

import flask
from werkzeug.exceptions import NotFound

from pathembed.serving.results import content_negotiation
from pathembed.serving.results.archive import ResultsArchive
from pathembed.serving.results.index import key_of
from pathembed.serving.results.keys import Level, name_of
from pathembed.serving.results.query import parse_query
from pathembed.serving.results.retrieve import Retrieval
from pathembed.serving.results.search import search
from pathembed.serving.results.urls import archive_url, warn_of_more
from pathembed.serving.web.json_bodies import json_response
from pathembed.serving.web.request_context import current_request
from pathembed.serving.web.service import Service

STUDY = "/studies/<study>"
SERIES = f"{STUDY}/series/<series>"
INSTANCE = f"{SERIES}/instances/<instance>"
FRAMES = f"{INSTANCE}/frames/<numbers>"
SEARCHES = {
    "/studies": Level.Study,
    "/series": Level.Series,
    "/instances": Level.Instance,
    f"{STUDY}/series": Level.Series,
    f"{STUDY}/instances": Level.Instance,
    f"{SERIES}/instances": Level.Instance,
}


def blueprint(service: Service, archive: ResultsArchive) -> flask.Blueprint:
    routes = flask.Blueprint("results", __name__)

    def find(level: Level, study: str | None = None, series: str | None = None) -> flask.Response:
        content_negotiation.require_json()
        tags = {each["path"]: each for each in archive.opened.tags.all()}
        query = parse_query(level, flask.request.args.items(multi=True), tags)
        for owner, uids in ((Level.Study, study and [study]), (Level.Series, series and [series])):
            if uids:
                query.restrict(owner, uids)
        if (readable := current_request().only_studies) is not None:
            query.restrict(Level.Study, readable)
        with archive.opened.database.transaction() as sql:
            found, has_more = search(sql, query, map(key_of, tags.values()), archive_url(service.settings))
        response = (
            json_response(found, media_type=content_negotiation.DICOM_JSON) if found else flask.Response(status=204)
        )
        if erroneous := [name_of(key.path) for key in query.keys if key.path in tags and tags[key.path]["errors"]]:
            response.headers["erroneous-dicom-attributes"] = ",".join(erroneous)
        return warn_of_more(response) if has_more else response

    def retrieval(study: str, series: str | None = None, instance: str | None = None) -> Retrieval:
        context, found = current_request(), archive.opened.stored.find(study, series, instance)
        is_readable = context.only_studies is None or study in context.only_studies
        if not (found and is_readable and all(each.file.exists() for each in found)):
            raise NotFound("There is no such result. It may have passed --results-days or --results-bytes.")
        return Retrieval(found, archive_url(service.settings), service.admission.pixels, context.client.has_left)

    def instances(**uids: str) -> flask.Response:
        return retrieval(**uids).instances(is_one="instance" in uids)

    def metadata(**uids: str) -> flask.Response:
        return retrieval(**uids).metadata()

    def bulk_data(place: str = "", **uids: str) -> flask.Response:
        return retrieval(**uids).bulk_value(place) if place else retrieval(**uids).all_bulk_data()

    def frames(numbers: str, **uids: str) -> flask.Response:
        return retrieval(**uids).frames(numbers)

    views = {level: functools.partial(find, level) for level in Level}
    for path, level in SEARCHES.items():
        routes.add_url_rule(path, f"search_{level.table}", views[level], strict_slashes=False)
    for path in (STUDY, SERIES, INSTANCE):
        for ending, view in (("", instances), ("/metadata", metadata), ("/bulkdata", bulk_data)):
            routes.add_url_rule(path + ending, view_func=view)
    routes.add_url_rule(f"{INSTANCE}/bulkdata/<path:place>", view_func=bulk_data)
    routes.add_url_rule(FRAMES, view_func=frames)
    return routes
