"""How a query's time depends on the size of the results archive."""

import contextlib
import datetime
import statistics
import time
from pathlib import Path

import requests

from benchmarks.rig import Rig, Server
from pathembed.serving.results.keys import parse_path
from pathembed.serving.results.stored_instances import add_series
from pathembed.serving.storage.database import Database

_SIZES = (10_000, 100_000)
_ROUNDS = 31
_TAGS = [
    {"path": "ContainerIdentifier", "level": "Series"},
    {"path": "00731002", "vr": "LO", "privateCreator": "PATHEMBED", "level": "Instance"},
]
_QUERIES = {  # each has as many matches in either archive, or fills its page
    "one container": "series?ContainerIdentifier=slide-7777",
    "the model of most results": "instances?00731002=old&limit=100",
    "the model of the latest 30%": "instances?00731002=new&limit=100",
    "a model and a container": "instances?00731002=old&ContainerIdentifier=slide-5555",
    "a week of studies": "studies?StudyDate=20000110-20000116&limit=100",
    "all studies": "studies?ModalitiesInStudy=ANN&limit=100",
    "a name, fuzzily": "studies?PatientName=family001234&fuzzymatching=true",
    "nothing": "instances?00731002=absent",
    "a name, with a leading wildcard": "studies?PatientName=*001234%5EGiven",
}


def _fill(folder: Path, size: int) -> None:
    """Two slides to a study. The index alone is written: a query reads no file."""
    folder.mkdir()
    with contextlib.closing(Database(folder / "pathembed.db")) as database, database.transaction() as sql:
        for number in range(size):
            study = number // 2
            attributes = {
                "StudyInstanceUID": ("UI", f"1.{study}"),
                "SeriesInstanceUID": ("UI", f"2.{number}"),
                "SOPInstanceUID": ("UI", f"3.{number}"),
                "Modality": ("CS", "ANN"),
                "PatientID": ("LO", f"P{study}"),
                "PatientName": ("PN", {"Alphabetic": f"Family{study:06}^Given"}),
                "StudyDate": ("DA", f"{datetime.date(2000, 1, 1) + datetime.timedelta(study // 20):%Y%m%d}"),
                "ContainerIdentifier": ("LO", f"slide-{number}"),
                "00730010": ("LO", "PATHEMBED"),
                "00731002": ("LO", "old" if number < 0.7 * size else "new"),
            }
            header = {parse_path(name): {"vr": vr, "Value": [value]} for name, (vr, value) in attributes.items()}
            add_series(sql, [header], 1, 0)


def _reindex(server: Server) -> float:
    began = time.perf_counter()
    operation = requests.post(f"{server.url}/results/extendedquerytags", json=_TAGS, timeout=60).json()["href"]
    while requests.get(operation, timeout=60).status_code == 202:
        time.sleep(0.2)
    return time.perf_counter() - began


def report(rig: Rig) -> None:
    with contextlib.ExitStack() as stack:
        servers, session = [], stack.enter_context(requests.Session())
        for size in _SIZES:
            _fill(folder := rig.folder / f"results-{size}", size)
            servers.append(stack.enter_context(rig.ours("free", "--data-dir", str(folder))))
        print(f"results     {_SIZES[0]:,} and {_SIZES[1]:,} kept")
        print(f"  indexing two tags: {' and '.join(f'{_reindex(each):.1f}' for each in servers)} s")

        def ask(server: Server, query: str) -> tuple[float, int]:
            began = time.perf_counter()
            (reply := session.get(f"{server.url}/results/{query}", timeout=60)).raise_for_status()
            return 1000 * (time.perf_counter() - began), len(reply.json()) if reply.content else 0

        for name, query in _QUERIES.items():
            rounds = [[ask(each, query) for each in servers] for _ in range(_ROUNDS)]
            small, large = (statistics.median(turn[index][0] for turn in rounds) for index in (0, 1))
            print(f"  {name}: {small:.1f} and {large:.1f} ms, for {rounds[0][0][1]} and {rounds[0][1][1]} matches")
