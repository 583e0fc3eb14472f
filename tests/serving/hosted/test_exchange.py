"""Data in and out."""

import base64
import io
import itertools
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np
import pydicom
import pytest
from werkzeug import Response

from tests.serving.hosted.test_states import go, kinds
from tests.support.deflated import BOMBS
from tests.support.dicom import TISSUE, photograph, slide, write
from tests.support.hosting import ARRAYS, EXPLICIT, HOST, Host, SoapFault, envelope, texts, uuids
from tests.support.jobs import read_result
from tests.support.processes import pathembed
from tests.support.slides import SECTION, assert_cut_from, pyramid, read_h5

DICOM, HDF5 = "application/dicom", "application/x-hdf5"
NATIVE, ABSTRACT = "1.2.840.10008.7.1.1", "1.2.840.10008.7.1.2"


def complete(host, *instances, **options):
    go(host, "INPROGRESS")
    assert host.offer(*instances, **options)
    host.expect("COMPLETED")


def test_from_launch_to_exit_the_vectors_equal_those_of_embed(tmp_path):
    finest, coarser, label = levels = pyramid()
    for index, each in enumerate(levels):
        write(tmp_path / "slide" / f"{index}.dcm", each)
    assert pathembed("embed", tmp_path / "slide", "--out", tmp_path / "embedded").returncode == 0
    features, coords = read_h5(tmp_path / "embedded" / "slide.h5")

    with Host(tmp_path) as host, host.launch() as application:
        host.expect("IDLE")
        go(host, "INPROGRESS")
        assert host.offer(coarser, label, last=False)
        assert host.offer(slide(SOPClassUID=pydicom.uid.CTImageStorage), last=False)
        assert host.offer(slide(SOPClassUID=""), mime="application/pdf", last=False)
        assert host.offer(finest, mime="application/octet-stream", last=False)
        assert (host.get_state(), "GetData" in dict(host.calls)) == ("INPROGRESS", False)
        assert (host.offer(), host.offer(finest)) == (True, False)
        host.expect("COMPLETED")
        annotations, hdf5 = host.take(*host.offered_as(DICOM), *host.offered_as(HDF5))
        host.call("ReleaseData", uuids("objects", ["any"]))
        go(host, "IDLE", "EXIT")
        assert application.process.wait(60) == 0

    for vectors, corners in (read_result(annotations), read_h5(io.BytesIO(hdf5))):
        assert (np.array_equal(vectors, features), np.array_equal(corners, coords)) == (True, True)
    instance, calls = pydicom.dcmread(io.BytesIO(annotations)), dict(host.calls)
    assert [
        instance.SeriesInstanceUID,
        instance.SOPInstanceUID,
        instance.AnnotationGroupSequence[0].AnnotationGroupUID,
    ] == host.uids
    assert (instance.file_meta.TransferSyntaxUID, instance.file_meta.MediaStorageSOPInstanceUID) == (
        EXPLICIT,
        host.uids[1],
    )
    assert texts(host.offered, "data/Patients/Patient/ID", HOST) == ["case-7"]
    assert texts(host.offered, ".//StudyUID/Uid", HOST) == [finest.StudyInstanceUID]
    assert texts(host.offered, "lastData", HOST) == ["true"]
    asked, syntaxes = (
        texts(calls["GetData"], each, HOST) for each in ("objects/UUID/Uuid", "acceptableTransferSyntaxes/UID/Uid")
    )
    assert (len(asked), syntaxes[0], EXPLICIT in syntaxes) == (3, pydicom.uid.JPEGBaseline8Bit, True)
    assert texts(calls["ReleaseData"], "objects/UUID/Uuid", HOST) == [f"at-{each}" for each in asked]
    assert texts(calls["GetOutputLocation"], "*/string", ARRAYS) == ["file", "http"]
    assert any(kind == "INFORMATION" and words.endswith(f"of {len(coords)} patches") for kind, words in host.events)
    assert host.violations == []


@pytest.mark.parametrize("how", ["file", "packed", "http", "http-whole"])
def test_a_locator_is_read_at_its_offset(host, how):
    complete(host, slide(SECTION), how=how)
    assert_cut_from(SECTION, *read_result(*host.take(*host.offered_as(DICOM))))


OUTPUTS = {
    "a plain path": lambda host, count: str(host.folder),
    "one file": lambda host, count: (host.folder / "all in one").as_uri(),
    "a file each": lambda host, count: f"file:{host.folder}/each-{next(count)}",
    "an http folder": lambda host, count: f"{host.url}/out/?key=a&b",
    "one http stream": lambda host, count: f"{host.url}/out",
    "one with fresh tokens": lambda host, count: f"{host.url}/out?token={next(count)}",
    "an http stream each": lambda host, count: f"{host.url}/out-{next(count)}",
}


@pytest.mark.parametrize("location", OUTPUTS.values(), ids=OUTPUTS)
def test_two_slides_to_each_kind_of_output_location(host, location):
    count = itertools.count()
    host.output = lambda: location(host, count)
    complete(host, slide(SECTION), slide(TISSUE, PatientID="other"))
    for pixels, annotations, hdf5 in zip(
        (SECTION, TISSUE),
        host.take(*host.offered_as(DICOM)),
        host.take(*host.offered_as(HDF5), syntaxes=()),
        strict=True,
    ):
        assert_cut_from(pixels, *read_result(annotations))
        assert_cut_from(pixels, *read_h5(io.BytesIO(hdf5)))
    assert texts(host.offered, "data/Patients/Patient/ID", HOST) == ["case-7", "other"]


def test_a_slide_that_fails_is_an_error_and_a_doubt_is_a_warning(host):
    level = slide()
    complete(host, photograph(mpp=None), level, slide(beside=level))
    assert kinds(host) == ["INPROGRESS", "ERROR", "WARNING", "COMPLETED"]
    assert len(host.offered_as(DICOM)) == 1


def test_an_object_that_inflates_to_gigabytes_fails_the_task(host):
    go(host, "INPROGRESS")
    host.offer(slide(), last=False)
    (path := host.folder / "deflated.dcm").write_bytes(BOMBS["pixels"]())
    host.locators = {name: [path.as_uri(), 0, 0] for name in host.locators}
    host.offer()
    host.expect("CANCELED", "IDLE")
    assert "inflates to over" in dict(host.events)["FATALERROR"]


@pytest.mark.filterwarnings("ignore:Invalid value", "ignore:The value length")
def test_untidy_patient_attributes_are_mended_or_left_empty(host):
    untidy = {"StudyDate": "2020.01.02", "StudyTime": "10:11:12.1234567", "PatientBirthDate": "00000000"}
    complete(host, slide(**untidy, OtherPatientNames=["X^Y", "Z^W"]))
    result = pydicom.dcmread(io.BytesIO(*host.take(*host.offered_as(DICOM))))
    assert [str(result[each].value or "") for each in untidy] == ["20200102", "101112.123456", ""]
    assert result.OtherPatientNames == ["X^Y", "Z^W"]


def fault(method):
    body = "<s:Fault><faultcode>s:Server</faultcode><faultstring>out of order</faultstring></s:Fault>"
    return lambda host: setattr(host, "before", lambda called: called == method and Response(envelope(body), 500))


def change_locator(index, value):
    return lambda host: next(iter(host.locators.values())).__setitem__(index, value)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (fault("GetData"), "refused GetData: out of order"),
        (fault("GenerateUID"), "refused GenerateUID"),
        (fault("NotifyDataAvailable"), "refused NotifyDataAvailable"),
        (lambda host: host.locators.popitem(), "1 of the 2 objects"),
        (change_locator(0, "file:///absent.dcm"), "does not exist"),
        (change_locator(0, "ftp://127.0.0.1/a"), "neither a local file: nor http:"),
        (change_locator(1, 7), "not a whole DICOM file"),
        (change_locator(1, -1), "not a number of bytes"),
        (change_locator(2, 10**9), "where its locator says"),
        (change_locator(2, 900_000), "cannot be read"),
        (lambda host: setattr(host, "output", lambda: "somewhere"), "neither a local file: nor http:"),
    ],
)
def test_what_the_host_gets_wrong_fails_the_task_by_name(host, spoil, words):
    go(host, "INPROGRESS")
    host.offer(*pyramid()[:2], how="packed", last=False)
    spoil(host)
    host.offer()
    host.expect("CANCELED", "IDLE")
    assert words in dict(host.events)["FATALERROR"]


def test_a_task_without_a_slide(host):
    for instances in ([], pyramid()[2:]):
        go(host, "INPROGRESS")
        host.offer(*instances)
        host.expect("CANCELED", "IDLE")
        assert dict(host.events)["FATALERROR"].startswith("The host offered")


def as_models(host, names, class_uid=NATIVE):
    types = "<supportedInfoSetTypes><MimeType><Type>text/xml</Type></MimeType></supportedInfoSetTypes>"
    found = host.call("GetAsModels", f"{uuids('objects', names)}<classUID><Uid>{class_uid}</Uid></classUID>{types}")
    assert texts(found, "InfosetType/Type") == ["text/xml"]
    return texts(found, "Models/UUID/Uuid"), texts(found, "FailedSourceObjects/UUID/Uuid")


def query(host, models, *paths, method="QueryModel"):
    strings = "".join(f'<string xmlns="{ARRAYS}">{escape(each)}</string>' for each in paths)
    return host.call(method, f"{uuids('models', models)}<xPaths>{strings}</xPaths>")


def test_the_native_model(host):
    host.output = lambda: f"{host.url}/out"
    complete(
        host, slide(), slide(SECTION, SpecificCharacterSet="ISO_IR 192", PatientName="O'<Neil>^Zoë=山田", PatientID="z")
    )
    instance, hdf5 = host.offered_as(DICOM)[1], host.offered_as(HDF5)[0]
    assert as_models(host, [instance, hdf5], ABSTRACT) == ([], [instance, hdf5])
    (model, again), failed = as_models(host, [instance, hdf5, instance, "unknown"])
    assert (model != again, failed) == (True, [hdf5, "unknown"])

    def nodes(path):
        found = query(host, [model], path)
        return list(
            zip(*(texts(found, f"QueryResult/Result/XPathNode/{each}") for each in ("NodeType", "Value")), strict=True)
        )

    name = '/NativeDicomModel/DicomAttribute[@keyword="PatientName"]/PersonName[@number=1]'
    assert nodes(f"{name}/*/*/text()") == [("Text", "O'<Neil>"), ("Text", "Zoë"), ("Text", "山田")]
    assert nodes('NativeDicomModel/*[@tag="00730003"][@privateCreator="PATHEMBED"]/Value/text()') == [("Text", "0.5")]
    assert nodes('count(//*[@keyword="MeasurementsSequence"]/Item)') == [("Text", "432")]
    assert nodes("count(NativeDicomModel/*) = count(/*/DicomAttribute) and count(*/*) > 30") == [("Text", "true")]
    assert (nodes("1 div 0"), nodes("/.")) == ([("Text", "Infinity")], nodes("/"))
    ((kind, whole),) = nodes("/")
    root = ElementTree.fromstring(whole)
    assert (kind, root.tag) == ("Root", "{http://dicom.nema.org/PS3.19/models/NativeDICOM}NativeDicomModel")
    assert list(root.attrib.values()) == ["preserve"]

    references = nodes('//*[@keyword="FloatingPointValues"]/BulkData/@uuid')
    assert {kind for kind, _ in references} == {"Attribute"}
    columns = [np.frombuffer(each, "<f4") for each in host.take(*(uuid for _, uuid in references))]
    assert np.array_equal(np.transpose(columns), read_result(*host.take(instance))[0])

    found = query(host, [model, again], f"{name}/Ideographic", "//Absent", method="QueryInfoSet")
    assert texts(found, "QueryResultInfoSet/Model/Uuid") == [model, model, again, again]
    first, _ = texts(found, "QueryResultInfoSet/Result/XPathNodeInfoSet/InfoSetValue")
    assert ElementTree.fromstring(base64.b64decode(first))[0].text == "山田"

    with pytest.raises(SoapFault, match="cannot be evaluated"):
        nodes("//[")
    with pytest.raises(SoapFault, match="Explicit VR Little Endian"):
        host.take(instance, syntaxes=[pydicom.uid.JPEGBaseline8Bit])
    host.call("ReleaseModels", uuids("models", [model]))
    for refused in (lambda: nodes("/"), lambda: host.take(references[0][1])):
        with pytest.raises(SoapFault, match="There is no"):
            refused()
    go(host, "IDLE", "INPROGRESS")
    with pytest.raises(SoapFault, match="There is no model"):
        query(host, [again], "/")


@pytest.mark.parametrize(("flags", "side"), [(("--patch-size", 256), 256), (("--patch-um", 150), 300)])
def test_patches_are_cut_at_the_size_that_is_asked_for(model_flags, tmp_path, flags, side):
    with Host(tmp_path) as host, host.launch(*model_flags, "--all", *flags):
        host.expect("IDLE")
        complete(host, slide(mpp=0.5))
        (hdf5,) = host.take(*host.offered_as(HDF5))
    assert read_h5(io.BytesIO(hdf5))[1][:2].tolist() == [[0, 0], [side, 0]]
