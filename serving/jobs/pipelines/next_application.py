"""Speaking to the next Application in a pipeline (the draft's use case XX.2): the request, and how it ended."""

import contextlib
import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import urljoin

import orjson

from pathembed.net.connection import Connection, Reply
from pathembed.net.errors import NetError, StoreError
from pathembed.serving.jobs.errors import INTERNAL
from pathembed.serving.jobs.output_resources import dicom_resources
from pathembed.serving.jobs.pipelines.handovers import key_for
from pathembed.serving.jobs.queue import Job
from pathembed.serving.jobs.records import Endpoint
from pathembed.serving.jobs.request.json_fields import Field

Outcome = tuple[int, str]  # a job's status code, and why

READING = "reading"  # the purpose of the key with which Applications read a job's results
_MAX_REPLY_BYTES = 10_000_000
_FAILED = ("failed", "fail", "failure", "error", "canceled", "cancelled", "aborted")


def transaction_id(job: Job, output: int) -> str:
    return f"pathembed-{key_for(job, f'transaction {output}')}"


def call_back_key(job: Job, output: int) -> str:
    return key_for(job, f"call-back {output}")


def onward_request(job: Job, output: int, results: list[list[str]], needs_token: bool) -> dict[str, Any]:
    """`results` has each instance's three UIDs. Endpoints go without their credentials, which are the caller's."""
    request = job.request
    assert request

    def passed_on(endpoints: list[Endpoint], *interfaces: str) -> list[dict[str, Any]]:
        return [
            {"interface": each.interface, "connectionDetails": _details(each)}
            for each in endpoints
            if each.interface in interfaces
        ]

    archive = {"uri": f"{request.own_url}/results"}
    archive |= {"authType": "Bearer", "authID": key_for(job, READING)} if needs_token else {}
    return {
        **dict.fromkeys(("transactionID", "transactionId"), transaction_id(job, output)),
        **dict.fromkeys(
            ("responseURI", "responseUri"), f"{request.own_url}/inference/done/{call_back_key(job, output)}"
        ),
        "priority": request.priority,
        "inputMetadata": dicom_resources(results),
        "inputResources": [
            {"interface": "Application", "connectionDetails": archive},
            *passed_on(request.inputs, "FHIR"),
        ],
        "outputEndpoints": passed_on(request.outputs, "FHIR") or passed_on(request.outputs, "DICOMweb", "DIMSE"),
    }


def _details(endpoint: Endpoint) -> dict[str, object]:
    return (
        {"uri": endpoint.uri}
        if endpoint.uri
        else {"aet": endpoint.title, "hostname": endpoint.host, "port": endpoint.port}
    )


@dataclass(frozen=True)
class Application:
    connection: Connection
    uri: str

    def post(self, request: dict[str, Any], is_repeat: bool) -> str:
        """Gives the URL of its status. A 409 may mean that it has the request from an earlier try."""
        headers, answer = {"Content-Type": "application/json", "Accept": "application/json"}, {}
        usual = f"{self.uri}/status/{request['transactionId']}"
        try:
            answer = self.connection.send("POST", self.uri, headers, orjson.dumps(request), _document)
        except StoreError as error:
            if error.status != 409 or not (is_repeat or self._status_at(usual)):
                raise
        if isinstance(stated := answer.get("status"), str) and re.match(r"https?://|/", stated):
            with contextlib.suppress(ValueError):
                return urljoin(self.uri, stated)
        return usual

    def outcome_at(self, status_url: str) -> Outcome | None:
        """None while it runs, and if it does not say: an Application need only call back."""
        status = self._status_at(status_url)
        monai = status["dicom"] if isinstance(status.get("dicom"), dict) else {}
        stated = [holder.get(name) for holder in (status, monai) for name in ("details", "detail", "status", "state")]
        words = {each.strip().lower() for each in stated if isinstance(each, str)}
        codes = [each for each in (status.get("status"), status.get("code")) if isinstance(each, int)]
        if words & set(_FAILED) or max(codes, default=0) >= 400:
            return failure(self.uri, "by its status", status.get("reason") or status.get("message"))
        return (200, "") if "completed" in words else None

    def _status_at(self, url: str) -> dict[str, Any]:
        try:
            return self.connection.get(url, "application/json", _document)
        except NetError:
            return {}


def outcome_of_call_back(document: Any, uri: str, expected_id: str) -> Outcome | None:
    """None for 202, which says only that it has accepted the work."""
    body = Field(document)
    if body["transactionId"] and body["transactionId"].text() != expected_id:
        raise body["transactionId"].wrong("It is not that of the request which this response URI came with.")
    if 200 <= (code := body["status"].whole(200, 599)) < 300:
        return None if code == 202 else (200, "")
    return failure(uri, f"with status {code}", body["message"].value)


def failure(uri: str, how: str, words: object) -> Outcome:
    quoted = words[:500].encode(errors="replace").decode() if isinstance(words, str) else ""
    return INTERNAL, f"The Application at {uri} failed, {how}" + (f": {quoted}" if quoted else ".")


def _document(reply: Reply) -> dict[str, Any]:
    """With its names in lower case; empty if it is not a JSON object."""
    with contextlib.suppress(orjson.JSONDecodeError):
        if isinstance(document := orjson.loads(reply.read(_MAX_REPLY_BYTES).removeprefix(b"\xef\xbb\xbf")), dict):
            return {name.lower(): value for name, value in document.items()}
    return {}
