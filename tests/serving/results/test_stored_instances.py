"""Keeping and retention, and the database of before there was an archive."""

import contextlib
import sqlite3
import time

from pathembed.serving.jobs.queue import JobQueue
from pathembed.serving.jobs.request.parse import parse_request
from pathembed.serving.storage import database as schema
from tests.serving.jobs.test_requests import OPEN, PACS
from tests.serving.results.conftest import keep, result
from tests.support.jobs import by_accession, job

DAY = 86_400


def kept(holdings):
    return [each.uids[2] for study in "12" for each in holdings.find(study)]


def test_the_oldest_series_go_whole_until_the_rest_fit(holdings, tmp_path):
    for names in (["1.1.1", "1.1.2"], ["1.2.1"], ["2.1.1"], ["2.1.1"]):
        keep(holdings, tmp_path, *map(result, names))
    total = holdings.total_bytes()
    assert total == sum(each.stat().st_size for each in (tmp_path / "results").rglob("*.*"))
    assert not holdings.remove_some(DAY, total)
    assert holdings.remove_some(DAY, total - 1)
    assert kept(holdings) == ["1.2.1", "2.1.1"]


def test_age_removes_every_trace_but_nothing_of_an_unfinished_job(database, holdings, tmp_path, monkeypatch):
    queue = JobQueue(database, tmp_path / "jobs", 9, DAY)
    keep(holdings, tmp_path, result("1.1.1"), job=queue.add(*parse_request(job(by_accession("A"), PACS), OPEN)))
    keep(holdings, tmp_path, result("2.1.1"))
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now + DAY - 60)
    assert not holdings.remove_some(DAY, holdings.total_bytes() - 1)
    monkeypatch.setattr(time, "time", lambda: now + DAY + 60)
    assert (holdings.remove_some(DAY, 10**9), holdings.remove_some(0, 0), kept(holdings)) == (True, False, ["1.1.1"])
    queue.end(queue.next_to_run(), 200, "")
    assert holdings.remove_some(DAY, 10**9)
    assert list((tmp_path / "results").rglob("*.*")) == []
    assert b"P10" not in (tmp_path / "pathembed.db").read_bytes()
    with database.transaction() as sql:
        tables = ("studies", "series", "instances", "tag_values")
        assert [sql.execute(f"SELECT count(*) FROM {each}").fetchone()[0] for each in tables] == [0] * 4


def test_a_database_of_version_1_keeps_its_jobs(tmp_path):
    request = (
        '{"transaction_id":"old","priority":128,"selectors":[{"keyword":"AccessionNumber","value":"A"}],"inputs":'
        '[{"interface":"DICOMweb","uri":"http://pacs/web"}],"outputs":[{"interface":"FHIR","uri":"http://ehr"}],'
        '"parameters":{"mpp":1.0}}'
    )
    with contextlib.closing(sqlite3.connect(tmp_path / "db")) as old, old:
        old.executescript(f"{schema._STEPS[0]} PRAGMA user_version = 1;")
        columns = "transaction_id, uid, priority, request, must_call_back"
        old.execute(f"INSERT INTO jobs ({columns}) VALUES ('old', 'u', 128, ?, 0)", [request])
    with contextlib.closing(schema.Database(tmp_path / "db")) as upgraded:
        found = JobQueue(upgraded, tmp_path / "jobs", 9, DAY).next_to_run()
    assert (found.transaction_id, found.request.parameters.mpp) == ("old", 1.0)
