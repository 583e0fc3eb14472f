"""What is accepted, and how a refusal reads."""

import json
from urllib.parse import quote

import pytest
import requests

from pathembed.dicom_io.dimse.client import Peer
from pathembed.net.address import HostList
from pathembed.net.errors import UnapprovedStoreError
from pathembed.net.policy import StorePolicy
from pathembed.serving.jobs.errors import InvalidRequestError
from pathembed.serving.jobs.request.allowed_hosts import AllowedHosts
from pathembed.serving.jobs.request.parse import parse_request
from tests.support.jobs import by_accession, dimse, ended, job, post, submit, web

OPEN = AllowedHosts(StorePolicy(), StorePolicy(), {"KNOWN": Peer("KNOWN", "pacs.example", 104)})
PACS = web("https://pacs.example/web")


def test_the_draft_and_monai_spell_the_same_job():
    draft = {
        "transactionID": "7",
        "responseURI": " http://caller.example/done",
        "priority": "200",
        "inputMetadata": {"type": " PATIENT ID", "patientId": "P1"},
        "inputResources": [dimse("KNOWN")],
        "outputEndpoint": PACS,
    }
    monai = {
        "transactionId": 7,
        "responseUri": "http://caller.example/done",
        "priority": 200.0,
        "inputMetadata": {"details": {"type": "DICOM_PATIENT_ID", "PatientID": "P1"}, "inputs": []},
        "inputResources": [
            {"interface": "Algorithm", "connectionDetails": {"name": "embed"}},
            {"interface": "dimse", "connectionDetails": {"AET": "KNOWN", "hostname": "pacs.example", "port": 104}},
        ],
        "outputResources": [web("https://pacs.example/web/", authType="None")],
    }
    assert parse_request(draft, OPEN) == parse_request(monai, OPEN)


def test_credentials_are_kept_apart_from_the_request():
    given = job(
        by_accession("A"),
        web("https://pacs.example", authType="Basic", authID="dTpw"),
        web("https://u:p@other.example"),
    )
    request, secrets = parse_request(given, OPEN)
    assert [secrets[each.credential] for each in request.inputs + request.outputs] == ["Basic dTpw"] * 2
    assert not any(secret in request.model_dump_json() for secret in ("dTpw", "u:p"))


def uids(**instance):
    series = [{"seriesInstanceUid": "1.3", "instances": [instance]}]
    return {"inputMetadata": {"type": "DICOM_UID", "studies": [{"studyInstanceUid": "1.2", "series": series}]}}


WRONG = {
    "transactionId": {"transactionID": None},
    "transactionID": {"transactionID": "a\nb"},
    "priority": {"priority": 256},
    "responseURI": {"responseURI": "mailto:a@example.org"},
    "inputMetadata.type": {"inputMetadata": {"type": "NAME"}},
    "inputMetadata.accessionNumber": {"inputMetadata": by_accession(" ")},
    "inputMetadata.studies[0].series[0].instances[0].sopInstanceUid": uids(sopInstanceUid="../1"),
    "inputMetadata.studies[0].series[0].instances[0].frames[0].frameNumber[0]": uids(
        sopInstanceUid="1", frames=[{"frameNumber": [0]}]
    ),
    "inputMetadata.resources[0].id": {
        "inputMetadata": {"type": "FHIR", "resources": [{"resourceType": "Patient", "id": ".."}]}
    },
    "inputResources": {"inputMetadata": {"type": "FHIR", "resources": [{"resourceType": "Patient", "id": "1"}]}},
    "inputResources[0].interface": {"inputResources": [{"interface": "S3"}]},
    "inputResources[0].connectionDetails.hostname": {"inputResources": [dimse("STRANGER")]},
    "inputResources[0].connectionDetails.authID": {"inputResources": [web("http://a.example", authType="Bearer")]},
    "outputEndpoints": {"outputEndpoints": []},
    "outputResources": {"outputResources": [web("http://other.example")]},
    "parameters.mmp": {"parameters": {"mmp": 1}},
    "parameters.overlap": {"parameters": {"overlap": 224}},
    "parameters.icc": {"parameters": {"icc": "LAB"}},
}


@pytest.mark.parametrize("field", WRONG)
def test_a_wrong_field_is_named(server, field):
    reply = post(server, job(by_accession("A"), web("http://127.0.0.1:1")) | WRONG[field])
    problem = reply.json()
    assert (reply.status_code, reply.headers["Content-Type"]) == (422, "application/problem+json")
    assert problem["invalid-params"][0]["name"] == field
    assert problem["detail"] == problem["details"]


@pytest.mark.parametrize("input_size", [448, None])
def test_an_overlap_may_suit_a_larger_model_or_one_that_has_not_loaded(input_size):
    request, _ = parse_request(job(by_accession("A"), PACS, parameters={"overlap": 224}), OPEN, input_size=input_size)
    assert request.parameters.overlap == 224


@pytest.mark.parametrize("body", ["", "{", "[1]", "null"])
def test_a_body_that_is_no_request(server, body):
    assert requests.post(f"{server.url}/inference", data=body, timeout=60).status_code == 422


@pytest.mark.parametrize("name", ["../../etc/x", "/a//b/", "'; DROP TABLE jobs; --", "Größe ?#%2F"])
def test_a_transaction_id_is_only_data(server, archive, name):
    request = job(by_accession("A"), web(archive.url), transactionID=name)
    url = submit(server, request)
    assert url == f"{server.url}/inference/status/{quote(name, safe='')}"
    status = ended(url)
    assert (status["transactionId"], status["details"], status["code"]) == (name, "Failed", 404)
    assert (
        requests.post(f"{server.url}/inference", data=json.dumps(request).encode("utf-16"), timeout=60).status_code
        == 409
    )
    assert [each.full_path for each in archive.requests] == ["/studies?AccessionNumber=A", "/studies?limit=1"]


def test_an_unknown_job_and_health(server):
    assert requests.get(f"{server.url}/inference/status/none", timeout=60).status_code == 404
    assert [requests.get(f"{server.url}/health/{each}", timeout=60).json()["status"] for each in ("live", "ready")] == [
        "LIVE",
        "READY",
    ]


@pytest.mark.parametrize(
    "change",
    [
        {"inputResources": [web("https://other.example")]},
        {"outputEndpoints": [web("https://pacs.example:8443")]},
        {"outputEndpoints": [dimse("OTHER", 104)]},
        {"responseURI": "https://pacs.example@other.example/"},
    ],
)
def test_the_allow_list_covers_reading_writing_and_calling_back(change):
    policy = StorePolicy(hosts=HostList(["PACS.example:443"]))
    rules, request = AllowedHosts(policy, policy, OPEN.known_peers), job(by_accession("A"), PACS, dimse("KNOWN"))
    assert parse_request(request, rules)[0].outputs[0].port == 104
    with pytest.raises(InvalidRequestError, match="--job-hosts"):
        parse_request(request | change, rules)


def test_a_domain_allows_only_names_under_it():
    hosts = HostList(["*.lab.example"])
    hosts.require("pacs.lab.example.", 80)
    with pytest.raises(UnapprovedStoreError):
        hosts.require("otherlab.example", 80)
