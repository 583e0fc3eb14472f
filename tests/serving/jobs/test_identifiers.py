"""IDs with DICOM's special characters, and names in other character sets, through Orthanc."""

import io
import uuid

import pydicom
import pytest
import requests

from tests.support.dicom import TISSUE, file_bytes, slide
from tests.support.jobs import by_accession, dimse, run

NAMESAKES = ["A,1", "A*1", "A?1", "A 1", "A+1", "A%1", "A_1", "A&1", "a,1", "AB1", "ABB1", "A1", "A", "A%201"]
KANA = "ﾔﾏﾓﾄ^ﾋﾃﾞｵ"
# As in PS3.5 annex H. The bytes of these kanji and hiragana hold each delimiter: \, = and ^.
KANJI = b"\x1b$B;3K\\\x1b(J^\x1b$B=(IW\x1b(J=\x1b$B$d$^$b$H\x1b(J^\x1b$B$R$G$*\x1b(J"
NAMES = {
    "katakana and kanji": (
        ["ISO 2022 IR 13", "ISO 2022 IR 87"],
        KANA.encode("shift_jis") + b"=" + KANJI,
        f"{KANA}=山本^秀夫=やまもと^ひでお",
    ),
    "katakana": ("ISO_IR 13", KANA.encode("shift_jis"), KANA),
    "Chinese": (["", "ISO 2022 IR 58"], b"Zhang^Dong=\x1b$)A\xd5\xc5^\x1b$)A\xb6\xab", "Zhang^Dong=张^东"),
    "Latin-9": ("ISO_IR 203", b"\xa6uler^Z\xbd", "Šuler^Zœ"),
    "Latin-9, by an escape": (["", "ISO 2022 IR 203"], b"\x1b-b\xa6uler^\x1b-bZ\xbd", "Šuler^Zœ"),
}


def small(**changes):
    return slide(TISSUE[:224, :224], **changes)


@pytest.fixture(params=["DICOMweb", "DIMSE"])
def endpoint(request, pacs, ports):
    return pacs.web if request.param == "DICOMweb" else dimse("PACS", ports.pacs)


@pytest.fixture(scope="module")
def namesakes(pacs):
    start = uuid.uuid4().hex[:8]
    slides = {each: small(PatientID=start + each, AccessionNumber=start + each) for each in NAMESAKES}
    pacs.add(*slides.values())
    return slides


def embedded_studies(server, selector, endpoint):
    status = run(server, selector, endpoint, parameters={"all": True})
    assert status["details"] == "Completed", status
    return [study["StudyInstanceUID"] for study in status["outputResources"][0]["studies"]]


def in_results(server, **query):
    reply = requests.get(f"{server.url}/results/studies", query, timeout=60)
    return {each["0020000D"]["Value"][0]: each for each in reply.json()} if reply.content else {}


@pytest.mark.parametrize("keyword", ["PatientID", "AccessionNumber"])
def test_an_id_with_special_characters_selects_only_itself(server, namesakes, endpoint, keyword):
    for wanted in map(namesakes.get, ["A,1", "A*1", "A?1", "A 1", "A%1"]):
        value = wanted.PatientID
        selector = {"type": "PATIENT_ID", "patientId": value} if keyword == "PatientID" else by_accession(value)
        assert embedded_studies(server, selector, endpoint) == [wanted.StudyInstanceUID]
    for wanted in map(namesakes.get, ["A,1", "A 1", "A%1"]):
        assert list(in_results(server, **{keyword: wanted.PatientID})) == [wanted.StudyInstanceUID]


@pytest.mark.parametrize("kind", NAMES)
def test_a_name_is_right_in_the_archive_and_in_results(server, pacs, endpoint, kind):
    character_sets, encoded, name = NAMES[kind]
    encoded += b" " * (len(encoded) % 2)
    number, placeholder = uuid.uuid4().hex[:12], "N" * len(encoded)
    source = small(SpecificCharacterSet=character_sets, AccessionNumber=number, PatientID=f"{number}~1")
    source.add(pydicom.DataElement("PatientName", "PN", placeholder, validation_mode=pydicom.config.IGNORE))
    data = file_bytes(source).replace(placeholder.encode(), encoded)
    stored = requests.post(f"{pacs.url}/instances", data=data, timeout=60).json()

    assert embedded_studies(server, by_accession(number), endpoint) == [source.StudyInstanceUID]
    (result,) = (pydicom.dcmread(io.BytesIO(each)) for each in pacs.results_in(source))
    assert result.PatientName == name
    (found,) = requests.post(f"{pacs.url}/tools/lookup", data=result.SOPInstanceUID, timeout=60).json()
    assert requests.get(f"{pacs.url}{found['Path']}/simplified-tags", timeout=60).json()["PatientName"] == name
    assert requests.get(f"{pacs.url}{found['Path']}/study", timeout=60).json()["ID"] == stored["ParentStudy"]
    shown = in_results(server, PatientName=name)[source.StudyInstanceUID]
    assert "=".join(shown["00100010"]["Value"][0].values()) == name
