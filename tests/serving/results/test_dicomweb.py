"""QIDO-RS and WADO-RS."""

import io

import pydicom
import pytest
from dicomweb_client import DICOMwebClient

from pathembed.dicom_io.web.multipart import split_parts
from pathembed.serving.results.keys import Level
from pathembed.serving.results.query import parse_query
from pathembed.serving.results.search import search
from tests.serving.results.conftest import described, keep, result

ALL = ["1.1.1", "1.1.2", "1.2.1", "2.1.1"]
INSTANCE = "studies/1/series/1.1/instances/1.1.2"


@pytest.mark.parametrize(
    ("path", "query", "expected"),
    [
        ("studies", {}, ["1", "2"]),
        ("series", {}, ["1.1", "1.2", "2.1"]),
        ("instances", {}, ALL),
        ("studies/1/series", {}, ["1.1", "1.2"]),
        ("studies/1/instances", {}, ALL[:3]),
        ("studies/1/series/1.1/instances", {"InstanceNumber": "02"}, ["1.1.2"]),
        ("studies/2/series/1.1/instances", {}, []),
        ("studies", {"PatientID": "P1"}, ["1"]),
        ("studies", {"00100020": "P1?"}, ["2"]),
        ("studies", {"patientid": "*"}, ["1", "2"]),
        ("studies", {"PatientID": "P_"}, []),
        ("studies", {"PatientID": "P[1]*"}, []),
        ("studies", {"PatientID": "' OR 1=1 --"}, []),
        ("studies", {"PatientName": "DUPRÉ^anne-marie^"}, ["1"]),
        ("studies", {"PatientName": "山田^太郎"}, ["2"]),
        ("studies", {"PatientName": "*tarou"}, ["2"]),
        ("studies", {"PatientName": "Yamada^Tarou^*"}, ["2"]),
        ("studies", {"ModalitiesInStudy": ["S*", "ANN"]}, ["1", "2"]),
        ("studies", {"PatientName": "Dup"}, []),
        ("studies", {"PatientName": "mar dupre", "fuzzymatching": "true"}, ["1"]),
        ("studies", {"PatientName": "arie", "fuzzyMatching": "true"}, []),
        ("studies", {"StudyDate": "20260110-20260219"}, ["1"]),
        ("studies", {"StudyDate": "20260220-"}, ["2"]),
        ("studies", {"StudyDate": "-20260109"}, []),
        ("studies", {"ModalitiesInStudy": "SM,ANN"}, ["1", "2"]),
        ("series", {"Modality": "ANN", "AccessionNumber": "A-2"}, ["2.1"]),
        ("series", {"RequestAttributesSequence.RequestedProcedureID": "R1.2"}, ["1.2"]),
        ("instances", {"SOPInstanceUID": "2.1.1,1.1.1"}, ["1.1.1", "2.1.1"]),
        ("instances", {"SeriesInstanceUID": ["1.2", "2.1"]}, ALL[2:]),
        ("instances", {"PatientID": "P1", "limit": 2, "offset": 1}, ALL[1:3]),
    ],
)
def test_matching(results, path, query, expected):
    assert results.found(path, **query) == expected


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ({"Nonsense": "1"}, "neither a DICOM keyword nor a tag"),
        ({"StudyDate": "2026-01-10"}, "range"),
        ({"StudyDate": "20260231"}, "calendar"),
        ({"StudyDate": "20260301-20260101"}, "in order"),
        ({"PatientID": ["P1", "P10"]}, "more than once"),
        ({"Modality": "ANN"}, "Search /results/series"),
        ({"limit": "0"}, "limit"),
        ({"offset": "-1"}, "offset"),
        ({"fuzzymatching": "maybe"}, "true or false"),
        ({"includefield": "Nonsense"}, "Nonsense"),
    ],
)
def test_a_query_that_cannot_be_answered_is_refused_and_not_widened(results, query, words):
    assert words in results.refusal("studies", **query)


def test_slides_of_one_study_that_disagree_are_each_found_by_their_own_values(database, holdings, tmp_path):
    def found(level, **query):
        with database.transaction() as sql:
            documents, _ = search(sql, parse_query(level, query.items(), {}), [], "")
        return [each["00100020"]["Value"][0] for each in documents]

    keep(holdings, tmp_path, result("1.1.1", PatientID="first", AccessionNumber="A", PatientName="ΚΩΣΤΑΣ^Søren"))
    keep(holdings, tmp_path, result("1.2.1", PatientID="second", AccessionNumber="B"))
    for level in Level:
        assert (found(level, AccessionNumber="A"), found(level, AccessionNumber="B")) == (["first"], ["second"])
        assert found(level, AccessionNumber="A", PatientID="second") == []
    assert found(Level.Study, PatientName="ΚΩΣ soren", fuzzymatching="true") == ["first"]
    holdings.remove_some(60, holdings.total_bytes() - 1)
    assert (found(Level.Study, AccessionNumber="A"), found(Level.Study)) == ([], ["second"])


def test_a_page_says_when_there_is_more(results):
    assert results.get("instances", limit=3).headers["Warning"].startswith("299")
    assert "Warning" not in results.get("instances", limit=4).headers
    assert results.get("instances", offset=4).status_code == 204


@pytest.mark.filterwarnings("ignore:Invalid value for VR CS")
def test_what_a_match_carries(results):
    def first(path, **query):
        return pydicom.Dataset.from_json(results.get(path, limit=1, **query).json()[0])

    study = first("studies")
    assert (study.NumberOfStudyRelatedSeries, study.NumberOfStudyRelatedInstances) == (2, 3)
    assert (study.ModalitiesInStudy, study.PatientName, study.RetrieveURL) == (
        "ANN",
        "Dupré^Anne-Marie",
        f"{results.url}/studies/1",
    )
    assert first("series").NumberOfSeriesRelatedInstances == 2
    assert "StudyDescription" not in study
    assert first("studies", includefield="StudyDescription,PatientAge").StudyDescription == "from 1.2.1"
    assert "SOPInstanceUID" not in first("series", includefield="all")
    assert first("series", includefield="00731002").private_block(0x0073, "PATHEMBED")[0x02].value == "hash-1"
    assert first("instances", includefield="all").StationName == "north"


@pytest.mark.filterwarnings("ignore:Invalid value for VR CS")
def test_dicomweb_client_unchanged(results):
    client = DICOMwebClient(results.url)
    assert len(client.search_for_instances(limit=3, get_remaining=True)) == 4
    assert len(client.search_for_studies(search_filters={"PatientName": "yam"}, fuzzymatching=True)) == 1
    assert len(client.search_for_series("1", fields=["ContainerIdentifier"])) == 2
    assert [each.SOPInstanceUID for each in client.retrieve_study("1")] == ALL[:3]
    assert [each.SOPInstanceUID for each in client.iter_series("1", "1.1")] == ALL[:2]
    retrieved = client.retrieve_instance("1", "1.1", "1.1.2")
    assert retrieved.AnnotationGroupSequence == described("1.1.2").AnnotationGroupSequence
    assert (len(client.retrieve_study_metadata("1")), len(client.retrieve_series_metadata("1", "1.1"))) == (3, 2)
    link = client.retrieve_instance_metadata("1", "1.1", "1.1.2")["006A0002"]["Value"][0]["00660016"]["BulkDataURI"]
    assert client.retrieve_bulkdata(link) == [b"1.1.2..........."]
    assert client.retrieve_bulkdata(link, byte_range=(2, 4)) == [b"1.2"]


def test_a_series_bulk_data_names_each_part(results):
    reply = results.get("studies/1/series/1.1/bulkdata")
    parts = split_parts(reply.content, reply.headers["Content-Type"])
    assert [each.data[:5] for each in parts] == [b"1.1.1", b"1.1.2"]
    assert parts[1].location == f"{results.url}/{INSTANCE}/bulkdata/006A0002/0/00660016"


@pytest.mark.parametrize(
    ("path", "accept", "answer"),
    [
        (INSTANCE, "application/dicom", "application/dicom"),
        (
            INSTANCE,
            "multipart/related; type=application/dicom; transfer-syntax=1.2.840.10008.1.2.1",
            "multipart/related",
        ),
        (INSTANCE, "application/dicom;q=0.5, multipart/related", "multipart/related"),
        (INSTANCE, 'multipart/related; type="application/dicom"; transfer-syntax=1.2.840.10008.1.2.4.50', 406),
        ("studies/1", "application/dicom", 406),
        ("studies/1/metadata", "multipart/related; type=application/dicom+xml", 406),
        ("studies", "application/dicom+xml", 406),
        ("studies", "application/json", "application/dicom+json"),
        ("studies/9", "*/*", 404),
        ("studies/2/series/1.1", "*/*", 404),
        (f"{INSTANCE}/bulkdata/006A0002/1/00660016", "*/*", 404),
        (f"{INSTANCE}/bulkdata/00100020", "*/*", 404),
    ],
)
def test_media_types_and_absent_things(results, path, accept, answer):
    reply = results.call("GET", path, headers={"Accept": accept})
    assert (reply.headers["Content-Type"].partition(";")[0] if reply.ok else reply.status_code) == answer
    if answer == "application/dicom":
        assert pydicom.dcmread(io.BytesIO(reply.content)).SOPInstanceUID == "1.1.2"


@pytest.mark.parametrize(("method", "path"), [("POST", "studies"), ("DELETE", "studies/1"), ("PUT", INSTANCE)])
def test_it_is_read_only(results, method, path):
    assert results.call(method, path).status_code == 405
