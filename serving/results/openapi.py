"""The archive's routes, for /openapi.json."""

import re

from pathembed.serving.results import content_negotiation
from pathembed.serving.results.keys import Level
from pathembed.serving.results.routes import FRAMES, INSTANCE, SEARCHES, SERIES, STUDY
from pathembed.serving.results.values import INDEXABLE
from pathembed.serving.web.openapi_schemas import (
    TEXT,
    WHOLE,
    Schema,
    body,
    list_of,
    one_of,
    parameter,
    record,
    refusals,
    reply,
)

_DATASETS = list_of({"type": "object"})
_PAGING = [parameter("limit", "query", WHOLE | {"minimum": 1}), parameter("offset", "query", WHOLE | {"minimum": 0})]
_QUERY = [
    *_PAGING,
    parameter("includefield", "query", description="Keywords or tags, or all."),
    parameter("fuzzymatching", "query", {"type": "boolean"}),
    *(parameter(each, "query") for each in ("PatientID", "PatientName", "AccessionNumber", "StudyDate")),
]
_LEVEL, _QUERY_STATUS = one_of(*Level.__members__), one_of("Enabled", "Disabled")
_OPERATION_REFERENCE = record({"id": TEXT, "href": TEXT})
_TAG = record(
    {
        "path": TEXT,
        "vr": TEXT,
        "level": _LEVEL,
        "status": one_of("Adding", "Ready", "Deleting"),
        "queryStatus": _QUERY_STATUS,
    },
    {"privateCreator": TEXT, "errors": record({"count": WHOLE, "href": TEXT}), "operation": _OPERATION_REFERENCE},
)
_ADDITION = record({"path": TEXT, "level": _LEVEL}, {"vr": one_of(*INDEXABLE), "privateCreator": TEXT})
_ERROR = record(
    dict.fromkeys(("studyInstanceUid", "seriesInstanceUid", "sopInstanceUid", "createdTime", "errorMessage"), TEXT)
)
_OPERATION = record(
    dict.fromkeys(("operationId", "type", "createdTime", "lastUpdatedTime"), TEXT)
    | {
        "status": one_of("NotStarted", "Running", "Completed", "Failed"),
        "percentComplete": WHOLE,
        "resources": list_of(TEXT),
    }
)
_OF_A_BODY = (408, 413, 415, 429)


def _method(summary: str, replies: dict[int, Schema], *refused: int, **more: object) -> Schema:
    responses = {str(status): each for status, each in replies.items()} | refusals(*refused, 503, as_problems=True)
    return {"summary": summary, "responses": responses, **more}


_TAG_ROUTES: dict[str, Schema] = {
    "/extendedquerytags": {
        "post": _method(
            "Add extended query tags",
            {202: reply("They are being indexed.", _OPERATION_REFERENCE)},
            *(400, 409, *_OF_A_BODY),
            requestBody=body(list_of(_ADDITION), [{"path": "ContainerIdentifier", "level": "Series"}]),
        ),
        "get": _method("List the tags", {200: reply("The tags.", list_of(_TAG))}, 400, parameters=_PAGING),
    },
    "/extendedquerytags/<tagPath>": {
        "get": _method("Get a tag", {200: reply("The tag.", _TAG)}, 400, 404),
        "delete": _method("Delete a tag", {204: reply("It is deleted.")}, 400, 404),
        "patch": _method(
            "Allow or forbid queries by a tag",
            {200: reply("The tag.", _TAG)},
            *(400, 404, *_OF_A_BODY),
            requestBody=body(record({"queryStatus": _QUERY_STATUS}), {"queryStatus": "Enabled"}),
        ),
    },
    "/extendedquerytags/<tagPath>/errors": {
        "get": _method(
            "List a tag's errors", {200: reply("The errors.", list_of(_ERROR))}, 400, 404, parameters=_PAGING
        )
    },
    "/operations/<operationId>": {
        "get": _method(
            "Get an operation", {200: reply("It has ended.", _OPERATION), 202: reply("It has not.", _OPERATION)}, 404
        )
    },
}
_FOUND = {200: reply("The matches.", _DATASETS, content_negotiation.DICOM_JSON), 204: reply("Nothing matches.")}
_RETRIEVED = {
    "": reply("The instances.", {}, "multipart/related"),
    "/metadata": reply("The instances' metadata.", _DATASETS, content_negotiation.DICOM_JSON),
    "/bulkdata": reply("The instances' binary values.", {}, "multipart/related"),
}
_DICOMWEB_ROUTES = {
    path: {"get": _method("Search, by any indexed keyword or tag (QIDO-RS)", _FOUND, 400, 404, 406, parameters=_QUERY)}
    for path in SEARCHES
} | {
    path + ending: {"get": _method("Retrieve (WADO-RS)", {200: answer}, 404, 406)}
    for path in (STUDY, SERIES, INSTANCE)
    for ending, answer in _RETRIEVED.items()
}
_DICOMWEB_ROUTES[FRAMES] = {
    "get": _method("Retrieve frames (WADO-RS)", {200: reply("The frames.", {}, "multipart/related")}, 400, 404, 406)
}
_DICOMWEB_ROUTES[f"{INSTANCE}/bulkdata/<place>"] = {
    "get": _method(
        "Retrieve what a BulkDataURI names (WADO-RS)",
        {200: reply("The value.", {}, "multipart/related"), 206: reply("Its Range.", {}, "multipart/related")},
        *(404, 406, 416),
    )
}

PATHS = {
    "/results" + re.sub(r"<(\w+)>", r"{\1}", path): {"parameters": list(map(parameter, re.findall(r"<(\w+)>", path)))}
    | methods
    for path, methods in (_DICOMWEB_ROUTES | _TAG_ROUTES).items()
}
