"""An archive filled before its server starts, with small instances whose every attribute the tests choose."""

import contextlib
import warnings

import pytest
import requests
from pydicom import uid
from pydicom.dataset import FileMetaDataset

from pathembed.serving.results.stored_instances import StoredInstances
from pathembed.serving.storage.database import Database
from tests.support.dicom import dataset
from tests.support.processes import eventually, serve

# For each VR: an attribute, its value in instance 1.1.1 and in the others, and how a query may spell the first.
EVERY_VR = {
    "AE": ("StationAETitle", "SCANNER_1", "SCANNER_2", "SCANNER_1"),
    "AS": ("PatientAge", "035Y", "036Y", "035Y"),
    "CS": ("ImageType", ["DERIVED", "MINE"], ["DERIVED", "THEIRS"], "MINE"),
    "DA": ("ContentDate", "20260115", "20260301", "20260115"),
    "DS": ("SliceThickness", "0.50", "4", "5e-1"),
    "DT": ("AcquisitionDateTime", "20260115233000-0100", "20260301120000", "202601160030"),
    "FD": ("DiffusionBValue", 0.1, 0.2, "0.1"),
    "FL": ("ImagedVolumeWidth", 0.1, 0.2, "0.1"),
    "IS": ("AcquisitionNumber", "007", "8", "7"),
    "LO": ("ContainerIdentifier", "S-26/1 [a]'; DROP TABLE tags--%", "S-26/2", "S-26/1 [a]'; DROP TABLE tags--%"),
    "PN": ("ContentCreatorName", "Müller^Jörg^^", "Meyer^Jo", "MÜLLER^Jörg"),
    "SH": ("StationName", "north", "North", "north"),
    "SL": ("ReferencePixelX0", -70000, 70000, "-70000"),
    "SS": ("TagAngleSecondAxis", -5, 5, "-5"),
    "TM": ("ContentTime", "103000.000", "1545", "1030"),
    "UI": ("FrameOfReferenceUID", "1.2.3", "1.2.30", "1.2.3"),
    "UL": ("TotalPixelMatrixColumns", 4_000_000_000, 1, "4000000000"),
    "US": ("Rows", 65535, 1, "65535"),
}
STUDIES = {
    "1": {"PatientID": "P1", "PatientName": "Dupré^Anne-Marie", "StudyDate": "20260110", "AccessionNumber": "A-1"},
    "2": {
        "PatientID": "P10",
        "PatientName": "Yamada^Tarou=山田^太郎",
        "StudyDate": "20260220",
        "AccessionNumber": "A-2",
    },
}
SERIES = [["1.1.1", "1.1.2"], ["1.2.1"], ["2.1.1"]]  # an instance's UID begins with its series' and its study's


def result(name, **changes):
    with warnings.catch_warnings(action="ignore"):  # some values are wrong on purpose
        instance = dataset(
            SpecificCharacterSet="ISO_IR 192",
            SOPClassUID=uid.MicroscopyBulkSimpleAnnotationsStorage,
            SOPInstanceUID=name,
            SeriesInstanceUID=name.rpartition(".")[0],
            StudyInstanceUID=name.partition(".")[0],
            InstanceNumber=name.rpartition(".")[2],
            Modality="ANN",
            **STUDIES.get(name.partition(".")[0], {}) | changes,
        )
    instance.file_meta = FileMetaDataset()
    instance.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return instance


def described(name):
    is_first = name == "1.1.1"
    instance = result(
        name,
        **{keyword: first if is_first else other for keyword, first, other, _ in EVERY_VR.values()},
        Manufacturer=["one", "two"] if is_first else "",
        PatientSex="f?" if name == "1.2.1" else "F",
        StudyDescription=f"from {name}",
        SeriesDescription=f"series {name[:3]}",
        RequestAttributesSequence=[dataset(RequestedProcedureID=f"R{name[:3]}")],
        AnnotationGroupSequence=[dataset(PointCoordinatesData=name.encode().ljust(16, b"."))],
    )
    if name.startswith("2"):  # so that ours is in another block
        instance.private_block(0x0073, "OTHER", create=True).add_new(0x02, "LO", "hash-1")
    instance.private_block(0x0073, "PATHEMBED", create=True).add_new(0x02, "LO", f"hash-{name[0]}")
    return instance


def keep(holdings, folder, *instances, job=0):
    for each in instances:
        each.save_as(folder / each.SOPInstanceUID, enforce_file_format=True)
    with warnings.catch_warnings(action="ignore"):
        holdings.keep([folder / each.SOPInstanceUID for each in instances], job)


@pytest.fixture
def database(tmp_path):
    with contextlib.closing(Database(tmp_path / "pathembed.db")) as opened:
        yield opened


@pytest.fixture
def holdings(database, tmp_path):
    return StoredInstances(database, tmp_path / "results")


class Results:
    def __init__(self, url):
        self.url = url

    def call(self, method, path, **options):
        return requests.request(method, f"{self.url}/{path}", timeout=60, **options)

    def get(self, path, **query):
        return self.call("GET", path, params=query)

    def found(self, path="instances", **query):
        reply = self.get(path, **query)
        assert reply.status_code in (200, 204), reply.text
        tag = {"studies": "0020000D", "series": "0020000E", "instances": "00080018"}[path.rpartition("/")[2]]
        return [each[tag]["Value"][0] for each in reply.json()] if reply.content else []

    def refusal(self, path="instances", **query):
        reply = self.get(path, **query)
        assert reply.status_code == 400, reply.text
        return reply.json()["detail"]

    def add(self, *tags):
        reply = self.call("POST", "extendedquerytags", json=tags)
        assert reply.status_code == 202, reply.text
        eventually(lambda: requests.get(reply.json()["href"], timeout=60).status_code == 200)
        return reply


@pytest.fixture(scope="package")
def filled(model_flags, tmp_path_factory):
    data, files = tmp_path_factory.mktemp("data"), tmp_path_factory.mktemp("files")
    with contextlib.closing(Database(data / "pathembed.db")) as opened:
        for names in SERIES:
            keep(StoredInstances(opened, data / "results"), files, *map(described, names))
    with serve(*model_flags, "--data-dir", data) as running:
        yield running


@pytest.fixture
def results(filled):
    yield (client := Results(f"{filled.url}/results"))
    for tag in client.get("extendedquerytags").json():
        assert client.call("DELETE", f"extendedquerytags/{tag['path']}").status_code == 204
