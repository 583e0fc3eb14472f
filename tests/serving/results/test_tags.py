"""Extended query tags: each route, with each of its statuses."""

import datetime
import uuid

import pytest

from pathembed.dicom_io.web.json_writer import to_document
from pathembed.serving.results import tags
from pathembed.serving.results.keys import Key, Level
from pathembed.serving.results.stored_instances import add_series
from pathembed.serving.results.values import INDEXABLE
from tests.serving.results.conftest import EVERY_VR, Results, keep, result
from tests.support.processes import eventually, serve

HASH = {"Path": "00731002", "VR": "LO", "PrivateCreator": "PATHEMBED", "Level": "Series"}
OTHERS = ["1.1.2", "1.2.1", "2.1.1"]


def tag(path, level="Instance", **more):
    return {"path": path, "level": level, **more}


def many(count):
    return [tag(f"0401{0x1000 + n:04X}", vr="SS", privateCreator="Many") for n in range(count)]


@pytest.mark.parametrize("root", ["", "/v1", "/v1-prerelease"])
def test_a_tags_life(results, root):
    results = Results(results.url + root)
    assert 'POST [{"path": "ContainerIdentifier", "level": "Series"}] to /results/extendedquerytags' in results.refusal(
        "series", ContainerIdentifier="S-26/2"
    )
    reply = results.add(tag("containeridentifier", "series"), HASH)
    name = reply.json()["id"]
    assert reply.json()["href"] == reply.headers["Location"] == f"{results.url}/operations/{name}"
    operation = results.get(f"operations/{uuid.UUID(name)}").json()
    assert (operation["type"], operation["status"], operation["percentComplete"]) == ("Reindex", "Completed", 100)
    assert operation["resources"] == [f"{results.url}/extendedquerytags/{each}" for each in ("00400512", "00731002")]
    assert datetime.datetime.fromisoformat(operation["createdTime"]) <= datetime.datetime.fromisoformat(
        operation["lastUpdatedTime"]
    )
    ready = {"path": "00400512", "vr": "LO", "level": "Series", "status": "Ready", "queryStatus": "Enabled"}
    assert results.get("extendedquerytags").json() == [
        ready,
        ready | {"path": "00731002", "privateCreator": "PATHEMBED"},
    ]
    assert results.get("extendedquerytags/ContainerIdentifier").json() == ready
    assert results.get("extendedquerytags/00400512/errors").json() == []
    assert results.found("series", ContainerIdentifier="S-26/2", PatientID="P10") == ["2.1"]
    assert results.found(**{"00731002": "hash-1"}) == ["1.1.1", "1.1.2", "1.2.1"]
    assert results.get("series", **{"00731002": "hash-2"}).json()[0]["00731102"]["Value"] == ["hash-2"]
    assert "indexed at the Series level" in results.refusal("studies", ContainerIdentifier="S-26/2")
    assert results.call("DELETE", "extendedquerytags/ContainerIdentifier").status_code == 204
    assert results.get("extendedquerytags/00400512").status_code == 404
    assert "not indexed" in results.refusal("series", ContainerIdentifier="S-26/2")


def test_each_vr_matches_by_meaning_and_some_by_range_or_fuzzily(results):
    assert tuple(EVERY_VR) == INDEXABLE
    results.add(*(tag(keyword, vr=vr) for vr, (keyword, *_) in EVERY_VR.items()))
    for keyword, *_, spelling in EVERY_VR.values():
        assert (keyword, results.found(**{keyword: spelling})) == (keyword, ["1.1.1"])
    for keyword, first, others in (
        ("ContentDate", "-20260115", "20260116-20260301"),
        ("ContentTime", "09-10", "1545-"),
        ("AcquisitionDateTime", "20260115200000-0100-20260116000000-0100", "202602-2026"),
    ):
        assert (results.found(**{keyword: first}), results.found(**{keyword: others})) == (["1.1.1"], OTHERS)
    assert results.found(ContentCreatorName="jo", fuzzymatching="true") == ["1.1.1", *OTHERS]
    assert results.found(ContentCreatorName="jo mull", fuzzymatching="true") == ["1.1.1"]
    assert results.found(StationName="nor", fuzzymatching="true") == []
    for keyword, wrong in (("Rows", "1-2"), ("Rows", "65536"), ("PatientAge", "35"), ("DiffusionBValue", "nan")):
        assert keyword in results.refusal(**{keyword: wrong})


def test_only_the_first_of_too_many_values_is_indexed_and_no_empty_one(results):
    results.add(tag("Manufacturer", "Series"), tag("StudyDescription", "Study"))
    assert (results.found("series", Manufacturer="one"), results.found("series", Manufacturer="two")) == (["1.1"], [])
    assert results.found("series", Manufacturer="?*") == ["1.1"]
    assert results.found("studies", StudyDescription="from 1.*") == ["1"]


def test_errors_disable_a_tag_until_it_is_enabled_and_then_show_in_a_header(results):
    results.add(tag("PatientSex"), HASH | {"VR": "SS"}, tag("Rows"))
    sex = results.get("extendedquerytags/PatientSex").json()
    assert (sex["status"], sex["queryStatus"]) == ("Ready", "Disabled")
    assert sex["errors"] == {"count": 1, "href": f"{results.url}/extendedquerytags/00100040/errors"}
    (error,) = results.get("extendedquerytags/PatientSex/errors").json()
    assert [error[f"{each}InstanceUid"] for each in ("study", "series", "sop")] == ["1", "1.2", "1.2.1"]
    assert ("CS" in error["errorMessage"], "f?" in error["errorMessage"]) == (True, False)
    assert len(results.get("extendedquerytags/00731002/errors", offset=1, limit=2).json()) == 2
    assert "Disabled" in results.refusal(PatientSex="F")

    enabled = results.call("PATCH", "extendedquerytags/PatientSex", json={"QueryStatus": "Enabled"})
    assert (enabled.status_code, enabled.json()) == (200, sex | {"queryStatus": "Enabled"})
    assert results.found(PatientSex="F") == ["1.1.1", "1.1.2", "2.1.1"]
    for value in ("F", "M"):
        assert results.get("instances", PatientSex=value, Rows=1).headers["erroneous-dicom-attributes"] == "PatientSex"
    assert "erroneous-dicom-attributes" not in results.get("instances", Rows=1).headers
    assert results.call("PATCH", "extendedquerytags/Rows", json={"queryStatus": "disabled"}).ok
    assert "Disabled" in results.refusal(Rows=1)


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (tag("Rows"), 400, "must be a list"),
        ([], 400, "must be a list"),
        ([7], 400, "JSON object"),
        ([{"level": "Study"}], 400, "needs a path"),
        ([{"path": "Rows"}], 400, "level of Rows"),
        ([tag("Rows", "Patient")], 400, "Study, Series, Instance"),
        ([tag(280010)], 400, "one string"),
        ([tag("Nonsense")], 400, "neither"),
        ([tag("00289999")], 400, "not in the DICOM dictionary"),
        ([tag("Rows", vr="LO")], 400, "must be one of US"),
        ([tag("Rows", levle="Study")], 400, "levle"),
        ([tag("Rows", privateCreator="X")], 400, "not private"),
        ([tag("SpecimenDescriptionSequence")], 400, "has the VR SQ"),
        ([tag("SpecimenDescriptionSequence.SpecimenUID")], 400, "inside a sequence"),
        ([tag("TransferSyntaxUID")], 400, "not an attribute"),
        ([tag("ImageComments")], 400, "has the VR LT"),
        ([HASH | {"VR": None}], 400, "vr of the private tag"),
        ([HASH | {"PrivateCreator": ""}], 400, "needs a privateCreator"),
        ([HASH | {"Path": "00730010"}], 400, "not a private data element"),
        ([tag("Rows"), tag("00280010", "Series")], 400, "twice"),
        (many(129), 400, "limit is 128"),
        ([tag("Rows"), tag("PatientId", "Study")], 409, "PatientID can be queried already"),
    ],
)
def test_an_addition_that_is_refused_adds_nothing(results, body, status, words):
    reply = results.call("POST", "extendedquerytags", json=body)
    assert (reply.status_code, words in reply.json()["detail"]) == (status, True), reply.text
    assert results.get("extendedquerytags").json() == []


def test_128_tags_and_no_tag_twice(results):
    results.add(*many(127))
    assert results.call("POST", "extendedquerytags", json=many(1)).status_code == 409
    results.add(HASH)
    assert results.call("POST", "extendedquerytags", json=[tag("Rows")]).status_code == 400
    assert len(results.get("extendedquerytags").json()) == 128


@pytest.mark.parametrize(("method", "ending"), [("GET", ""), ("DELETE", ""), ("PATCH", ""), ("GET", "/errors")])
@pytest.mark.parametrize(("path", "status"), [("Nonsense", 400), ("0010002", 400), ("Rows", 404), ("PatientId", 404)])
def test_a_path_that_is_wrong_or_not_added(results, method, ending, path, status):
    assert (
        results.call(method, f"extendedquerytags/{path}{ending}", json={"queryStatus": "Enabled"}).status_code == status
    )


def test_unusable_bodies_and_an_unknown_operation(results):
    results.add(tag("Rows"))
    for body in ({}, [], {"queryStatus": "On"}, {"queryStatus": "Enabled", "level": "Study"}):
        assert results.call("PATCH", "extendedquerytags/Rows", json=body).status_code == 400
    assert (
        results.call("POST", "extendedquerytags", data="[", headers={"Content-Type": "application/json"}).status_code
        == 400
    )
    assert results.call("POST", "extendedquerytags", data="[]").status_code == 415
    assert results.get(f"operations/{uuid.uuid4().hex}").status_code == 404


def test_an_operation_shows_progress_and_survives_kill_9(model_flags, database, tmp_path):
    header = to_document(result("1.1.1", Rows=7))
    with database.transaction() as sql:
        for series in range(30):
            uids = [{"0020000E": f"1.{series}", "00080018": f"1.{series}.{n}"} for n in range(200)]
            add_series(
                sql, [header | {tag: {"vr": "UI", "Value": [uid]} for tag, uid in each.items()} for each in uids], 1, 0
            )
    with serve(*model_flags, "--data-dir", tmp_path, ready="/health/live") as server:
        results = Results(f"{server.url}/results")
        name = results.call("POST", "extendedquerytags", json=[tag("Rows"), *many(127)]).json()["id"]
        running = eventually(lambda: (reply := results.get(f"operations/{name}")).json()["percentComplete"] and reply)
        assert (running.status_code, running.json()["status"]) == (202, "Running")
        adding = results.get("extendedquerytags/Rows").json()
        assert (adding["status"], adding["operation"]["id"]) == ("Adding", name)
        assert "status Adding" in results.refusal(Rows=7)
        server.kill()
    assert tags.Tags(database).operation(name)["status"] == "Running"
    with serve(*model_flags, "--data-dir", tmp_path, ready="/health/live") as server:
        results = Results(f"{server.url}/results")
        assert results.get(f"operations/{name}").json()["percentComplete"] >= running.json()["percentComplete"]
        eventually(lambda: results.get(f"operations/{name}").status_code == 200)
        assert results.found(Rows=7, offset=5998) == ["1.29.198", "1.29.199"]
        assert results.found(Rows=7, Modality="ANN", StudyDate="20260101-", limit=1) == ["1.0.0"]
        assert results.found(Rows=7, InstanceNumber=1, SeriesInstanceUID="1.7", limit=1) == ["1.7.0"]
    assert tags.Tags(database).operation(name)["done"] == 6000


def values_of(database, path):
    with database.transaction() as sql:
        return [row[0] for row in sql.execute("SELECT value FROM tag_values WHERE path = ?", [path])]


def test_a_result_that_comes_during_an_operation_is_indexed_too(database, holdings, tmp_path):
    keep(holdings, tmp_path, result("1.1.1", StudyDescription="old"))
    (store := tags.Tags(database)).add([Key("00081030", "LO", Level.Study)])
    keep(holdings, tmp_path, result("1.2.1", StudyDescription="new"))
    while store.index_some():
        pass
    assert values_of(database, "00081030") == ["new", "old"]
    keep(holdings, tmp_path, result("1.3.1", StudyDescription="x" * 65))
    assert (store.get("00081030")["query_status"], store.get("00081030")["errors"]) == ("Disabled", 1)


def test_a_deletion_that_was_cut_short_is_finished(database, holdings, tmp_path, monkeypatch):
    (store := tags.Tags(database)).add([key := Key("00280010", "US", Level.Instance)])
    keep(holdings, tmp_path, result("1.1.1", Rows=1))
    with monkeypatch.context() as crash:
        crash.setattr(store, "delete_some", bool)
        store.delete(key.path)
    assert store.get(key.path)["status"] == "Deleting"
    with pytest.raises(tags.Conflict, match="still being deleted"):
        store.add([key])
    while store.delete_some():
        pass
    assert (store.all(), values_of(database, key.path)) == ([], [])


def test_an_operation_that_meets_a_damaged_index_fails(database, holdings, tmp_path):
    keep(holdings, tmp_path, result("1.1.1"))
    with database.transaction() as sql:
        sql.execute("UPDATE instances SET header = x'00'")
    name = (store := tags.Tags(database)).add([Key("00280010", "US", Level.Instance)])
    assert (store.index_some(), store.index_some()) == (True, False)
    assert (store.operation(name)["status"], store.get("00280010")["query_status"]) == ("Failed", "Disabled")
