"""The job routes, for /openapi.json. Of the spellings that they accept, this gives one."""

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

_OBJECT: Schema = {"type": "object"}
_ENDPOINT = record(
    {
        "interface": one_of("DICOMweb", "DIMSE", "FHIR", "Application"),
        "connectionDetails": record(
            {},
            {"uri": TEXT, "authType": one_of("None", "Basic", "Bearer"), "authID": TEXT}
            | {"aet": TEXT, "hostname": TEXT, "port": WHOLE},
        ),
    }
)
_SELECTOR = record(
    {"type": one_of("DICOM_UID", "PATIENT_ID", "ACCESSION_NUMBER", "FHIR")},
    {"studies": list_of(_OBJECT), "patientId": TEXT, "accessionNumber": TEXT, "resources": list_of(_OBJECT)},
)
_PARAMETERS = record(
    {},
    {
        "mpp": {"type": "number"},
        "slideMpp": {"type": "number"},
        "defaultMpp": {"type": "number"},
        "patchSize": WHOLE,
        "patchUm": {"type": "number"},
        "overlap": WHOLE,
        "icc": TEXT,
        "all": {"type": "boolean"},
        "minTissue": {"type": "number"},
        "keepInk": {"type": "boolean"},
    },
)
_REQUEST = record(
    {
        "transactionId": TEXT,
        "inputMetadata": _SELECTOR,
        "inputResources": list_of(_ENDPOINT),
        "outputEndpoints": list_of(_ENDPOINT),
    },
    {"responseUri": TEXT, "priority": WHOLE | {"minimum": 0, "maximum": 255}, "parameters": _PARAMETERS},
)
_ORTHANC = {"interface": "DICOMweb", "connectionDetails": {"uri": "http://127.0.0.1:8042/dicom-web"}}
_EXAMPLE = {
    "transactionId": "first",
    "inputMetadata": {"type": "ACCESSION_NUMBER", "accessionNumber": "A-1"},
    "inputResources": [_ORTHANC],
    "outputEndpoints": [_ORTHANC],
}
_STATE = one_of("Queued", "InProcess", "Completed", "Failed")
_STATUS = record(
    {"details": _STATE, "status": _STATE, "transactionId": TEXT},
    {"message": TEXT, "reason": TEXT, "code": WHOLE, "progress": _OBJECT, "outputResources": list_of(_OBJECT)},
)


def _giving_a_status(summary: str) -> Schema:
    responses = {"200": reply("The status.", _STATUS)} | refusals(404, 503, as_problems=True)
    return {"summary": summary, "parameters": [parameter("transactionId")], "responses": responses}


PATHS = {
    "/inference": {
        "post": {
            "summary": "Queue a DICOM Application Request job",
            "requestBody": body(_REQUEST, _EXAMPLE),
            "responses": {"200": reply("The job is on disk.", record({"status": TEXT, "transactionId": TEXT}))}
            | refusals(408, 409, 413, 415, 422, 429, 503, as_problems=True),
        }
    },
    "/inference/{transactionId}": {
        "delete": _giving_a_status("Cancel a job; or forget one that has ended, so that its ID can be sent again")
    },
    "/inference/done/{key}": {
        "post": {
            "summary": "The response URI that the next Application is given. Its key stands in for the token",
            "parameters": [parameter("key")],
            "requestBody": body(record({"status": WHOLE}, {"transactionID": TEXT, "message": TEXT}), {"status": 200}),
            "responses": {"200": reply("It is recorded.", _OBJECT)}
            | refusals(404, 408, 413, 415, 422, 429, 503, as_problems=True),
        }
    },
    "/inference/status/{transactionId}": {"get": _giving_a_status("A job's status")},
}
