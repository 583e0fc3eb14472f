"""From a selector to a stored result, against Orthanc."""

import json
import shutil
import socket
import subprocess
import uuid
from pathlib import Path

import cv2
import numpy as np
import pytest
from pydicom import uid
from pynetdicom import AE
from werkzeug import Response

import pathembed
from tests.support.dicom import as_jpeg, slide, write
from tests.support.jobs import by_accession, by_uid, dimse, ended, job, read_result, run, status_at, submit, web
from tests.support.processes import eventually, free_port, need, serve
from tests.support.slides import HALVED, SECTION, assert_cut_from, pyramid


def case(pacs, **changes):
    levels = pyramid(**{"AccessionNumber": uuid.uuid4().hex[:12]} | changes)
    levels[0].url = pacs.add(*levels)
    return levels


@pytest.fixture(scope="module")
def mover(model_flags, ports):
    """With a quota that fits a second level, uncompressed, and not a first."""
    flags = ["--ae-title", "MOVER", "--storage-port", ports.move, "--known-ae", f"PACS=127.0.0.1:{ports.pacs}"]
    with serve(*model_flags, *flags, "--spool-bytes", 3_000_000, "--job-retry-seconds", 0) as running:
        yield running


@pytest.mark.parametrize("way", ["DICOMweb", "C-GET", "C-MOVE"])
def test_accession_number_to_stored_result(server, mover, pacs, ports, orchestrator, sampler, way):
    base, *_ = case(pacs, encode=as_jpeg)
    pacs.add(
        slide(
            StudyInstanceUID=base.StudyInstanceUID,
            AccessionNumber=base.AccessionNumber,
            SOPClassUID=uid.CTImageStorage,
            Modality="CT",
        )
    )
    endpoint = {"DICOMweb": pacs.web, "C-GET": dimse("PACS", ports.pacs), "C-MOVE": dimse("PACS")}[way]
    status = run(
        mover if way == "C-MOVE" else server,
        by_accession(base.AccessionNumber),
        endpoint,
        responseURI=f"{orchestrator.url}/done?k=1",
    )
    assert status["details"] == "Completed", status

    (result,) = pacs.results_in(base)
    wanted = pathembed.embed_slide(base.url, model=sampler, precision="float32")
    assert all(map(np.array_equal, read_result(result), (wanted.features, wanted.coords), strict=True))
    (call,) = eventually(lambda: orchestrator.requests)
    message = json.loads(call.data)
    assert (call.full_path, message["transactionID"], message["status"]) == ("/done?k=1", status["transactionId"], 200)
    assert message["resources"] == message["outputResources"] == status["outputResources"]
    (study,) = message["resources"][0]["studies"]
    assert study["StudyInstanceUID"] == base.StudyInstanceUID
    assert study["series"][0]["instances"][0]["SOPInstanceUID"][0].encode() in result


def test_only_the_levels_needed_are_fetched_and_the_quota_holds(mover, pacs):
    base, *_ = case(pacs)
    status = run(mover, by_uid(base), dimse("PACS"))
    assert (status["details"], status["code"]) == ("Failed", 413)
    assert "--spool-bytes" in status["reason"]
    assert run(mover, by_uid(base), dimse("PACS"), parameters={"mpp": 1})["details"] == "Completed"
    (result,) = pacs.results_in(base)
    assert_cut_from(HALVED, *read_result(result), downsample=2)
    assert base.SOPInstanceUID.encode() in result


def test_the_storage_port_is_closed_unless_set_and_takes_nothing_unasked(server, mover, ports):
    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.1", ports.get)) != 0
    sender = AE("PACS")
    sender.add_requested_context(uid.VLWholeSlideMicroscopyImageStorage)
    assert not sender.associate("127.0.0.1", ports.move, ae_title="MOVER").is_established


@pytest.mark.parametrize("way", ["DICOMweb", "DIMSE"])
def test_an_instance_is_read_at_its_own_scale_and_frames_narrow_it(server, pacs, ports, way):
    endpoint = pacs.web if way == "DICOMweb" else dimse("PACS", ports.pacs)
    _, half, label = case(pacs)
    assert run(server, by_uid(half, "instance", ["1", 2]), endpoint)["details"] == "Completed"
    features, coords = read_result(*pacs.results_in(half))
    assert coords.tolist() == [[0, 0], [448, 0]]
    assert_cut_from(HALVED, features, coords, downsample=2)
    assert "no frame 99" in run(server, by_uid(half, "instance", [99]), endpoint)["reason"]
    assert "No slide was found" in run(server, by_uid(label, "instance"), endpoint)["reason"]


@pytest.mark.parametrize("way", ["DICOMweb", "DIMSE"])
def test_identifiers_match_exactly(server, pacs, ports, way):
    endpoint, stem = pacs.web if way == "DICOMweb" else dimse("PACS", ports.pacs), uuid.uuid4().hex[:8]
    plain, starred = (case(pacs, PatientID=f"{stem}{end}", AccessionNumber=f"{stem}{end}")[0] for end in ("x&", "*&"))
    for selector in (
        by_accession(f"{stem}*"),
        by_accession(f"{stem}?&"),
        {"type": "PATIENT_ID", "patientId": f"{stem}X&"},
    ):
        status = run(server, selector, endpoint)
        assert (status["details"], status["code"]) == ("Failed", 404)
    assert run(server, {"type": "PATIENT_ID", "patientId": f"{stem}*&"}, endpoint)["details"] == "Completed"
    assert [len(pacs.results_in(each)) for each in (plain, starred)] == [0, 1]
    assert stem not in server.log


def test_inputs_are_tried_in_order_and_results_go_to_every_output_only(server, pacs, orthanc, archive, gateway, ports):
    base, *_ = case(pacs)
    inputs = [
        web(f"{archive.url}/web"),
        dimse("DOWN", free_port()),
        web(gateway.url, authType="Bearer", authID="t0ken"),
    ]
    assert (
        run(server, by_uid(base, "study"), inputs, web(f"{orthanc.url}/dicom-web"), parameters={"all": True})["code"]
        == 200
    )
    features, coords = read_result(*orthanc.results_in(base))
    assert_cut_from(SECTION, features, coords)
    assert (len(coords), pacs.results_in(base)) == (35, [])
    assert {each.headers.get("Authorization") for each in archive.requests} == {None}
    assert {each.headers.get("Authorization") for each in gateway.requests} == {"Bearer t0ken"}


def test_a_bad_slide_fails_the_job_and_the_others_are_still_stored(server, pacs):
    base, *_ = case(pacs)
    pacs.add(unscaled := slide(mpp=None, StudyInstanceUID=base.StudyInstanceUID))
    status = run(server, by_uid(base, "study"), pacs.web)
    assert (status["details"], status["code"]) == ("Failed", 415)
    assert unscaled.SeriesInstanceUID in status["reason"]
    assert len(pacs.results_in(base)) == len(status["outputResources"]) == 1


def test_an_archive_that_is_down_for_a_while_is_waited_for(server, mover, pacs, gateway):
    base, *_ = case(pacs)
    gateway.before = lambda request: Response(status=503)
    url = submit(server, job(by_uid(base), web(gateway.url)))
    status = eventually(lambda: "message" in (status := status_at(url)) and status)
    assert (status["details"], "HTTP 503" in status["message"]) == ("InProcess", True)
    assert run(mover, by_uid(base), web(gateway.url))["code"] == 503  # which has no patience
    gateway.before = lambda request: None
    assert ended(url)["details"] == "Completed"


FAILED_ITEM = json.dumps({"00081198": {"vr": "SQ", "Value": [{"00081197": {"vr": "US", "Value": [272]}}]}})


@pytest.mark.parametrize(
    ("body", "status", "code"),
    [("", 409, 409), (FAILED_ITEM, 202, 409), ('{"error": "sign in"}', 200, 409), ("", 403, 401)],
)
def test_an_archive_that_refuses_the_result(server, pacs, gateway, orchestrator, body, status, code):
    base, *_ = case(pacs)
    gateway.before = lambda request: Response(body, status) if request.method == "POST" else None
    assert run(server, by_uid(base), web(gateway.url), responseURI=orchestrator.url)["details"] == "Failed"
    message = json.loads(eventually(lambda: orchestrator.requests)[0].data)
    assert (message["status"], message["resources"]) == (code, [])


def test_one_refused_result_or_unreadable_series_leaves_the_others(server, pacs, gateway):
    base, *_ = case(pacs)
    pacs.add(*(others := [slide(StudyInstanceUID=base.StudyInstanceUID) for _ in range(2)]))

    def misbehave(request):
        is_first_post = request.method == "POST" and sum(each.method == "POST" for each in gateway.requests) == 1
        return Response(status=400) if is_first_post or others[0].SeriesInstanceUID in request.path else None

    gateway.before = misbehave
    status = run(server, by_uid(base, "study"), web(gateway.url))
    assert (status["details"], others[0].SeriesInstanceUID in status["reason"]) == ("Failed", True)
    assert len(pacs.results_in(base)) == 1


@pytest.mark.parametrize("other", [HALVED, SECTION[:900, :700]], ids=["wrong spacing", "another region"])
def test_over_dimse_a_level_that_does_not_fit_is_not_believed(server, pacs, ports, other):
    base = slide(SECTION, mpp=0.5 if other is HALVED else 0.25)
    pacs.add(base, slide(255 - other, beside=base))
    assert "passed over" in run(server, by_uid(base), dimse("PACS", ports.pacs))["message"]
    pixels, downsample = (SECTION, 1) if other is HALVED else (HALVED, 2)
    assert_cut_from(pixels, *read_result(*pacs.results_in(base)), downsample=downsample)


@pytest.mark.parametrize("way", ["DICOMweb", "DIMSE"])
@pytest.mark.parametrize("width", [700, 1000], ids=["narrower than the level in use", "wider"])
def test_each_scan_region_of_a_series_gets_a_result(server, pacs, ports, way, width):
    (base, half, _), other = pyramid(), SECTION[::-1][:900, :width]
    pacs.add(base, half, slide(other, beside=base))
    endpoint = pacs.web if way == "DICOMweb" else dimse("PACS", ports.pacs)
    assert "Embedded 2 slides" in run(server, by_uid(base), endpoint, parameters={"all": True, "mpp": 1})["message"]
    results = sorted(map(read_result, pacs.results_in(base)), key=lambda each: len(each[1]))
    for pixels, result in zip((other, SECTION), results, strict=True):
        assert_cut_from(cv2.resize(pixels, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), *result, downsample=2)


def test_scan_regions_that_were_found_in_one_input_are_told_apart_in_another(server, pacs, ports, gateway):
    base, other = slide(SECTION), SECTION[::-1][:900, :700]
    pacs.add(base, slide(other, beside=base))
    gateway.before = lambda request: Response(status=403) if "/frames/" in request.path else None
    status = run(server, by_uid(base), [web(gateway.url), dimse("PACS", ports.pacs)], parameters={"all": True})
    assert "Embedded 2 slides" in status["message"]
    results = sorted(map(read_result, pacs.results_in(base)), key=lambda each: len(each[1]))
    for pixels, result in zip((other, SECTION), results, strict=True):
        assert_cut_from(pixels, *result)


@pytest.mark.parametrize("way", ["DICOMweb", "DIMSE"])
def test_a_default_scale_and_a_share_of_tissue(server, pacs, ports, sampler, way):
    base, *_ = case(pacs, mpp=None, ImagedVolumeWidth=None)
    parameters = {"defaultMpp": 0.5, "minTissue": 0.9, "keepInk": True}
    run(server, by_uid(base), pacs.web if way == "DICOMweb" else dimse("PACS", ports.pacs), parameters=parameters)
    wanted = pathembed.embed_slide(base.url, model=sampler, precision="float32", default_mpp=0.5, min_tissue=0.9)
    assert all(map(np.array_equal, read_result(*pacs.results_in(base)), (wanted.features, wanted.coords), strict=True))


@pytest.mark.parametrize(("parameters", "side"), [({"patchSize": 256}, 256), ({"patchUm": 300}, 600)])
def test_the_size_of_a_patch(server, pacs, ports, sampler, parameters, side):
    base, *_ = case(pacs)
    run(server, by_uid(base), dimse("PACS", ports.pacs), parameters=parameters)
    sizes = {"patch_size": parameters.get("patchSize"), "patch_um": parameters.get("patchUm")}
    wanted = pathembed.embed_slide(base.url, model=sampler, precision="float32", **sizes)
    assert wanted.patch_size_level0 == side
    assert all(map(np.array_equal, read_result(*pacs.results_in(base)), (wanted.features, wanted.coords), strict=True))


def test_either_of_two_instances_of_one_size_can_be_named(server, pacs):
    first = slide(SECTION, SOPInstanceUID=f"2.25.1{uuid.uuid4().int}")
    pacs.add(first, second := slide(SECTION[::-1], beside=first, SOPInstanceUID=f"2.25.2{uuid.uuid4().int}"))
    assert run(server, by_uid(second, "instance"), pacs.web)["details"] == "Completed"
    assert_cut_from(SECTION[::-1], *read_result(*pacs.results_in(first)))


def test_an_identifier_outside_ascii_and_an_input_that_fails(server, pacs, archive):
    archive.token = "not given"
    base, *_ = case(pacs, PatientID="Ü 12", SpecificCharacterSet="ISO_IR 100")
    status = run(server, {"type": "PATIENT_ID", "patientId": "Ü 12"}, [web(archive.url), pacs.web])
    assert (status["details"], "needs credentials" in status["message"]) == ("Completed", True)
    assert len(pacs.results_in(base)) == 1


def test_a_duplicate_answered_with_409_counts_as_stored(server, pacs, gateway):
    gateway.after = lambda request: Response(status=409) if request.method == "POST" else None
    assert run(server, by_uid(case(pacs)[0]), web(gateway.url))["details"] == "Completed"


def test_a_dimse_archive_that_takes_no_annotations(server, pacs):
    picky, port = AE("PICKY"), free_port()
    picky.add_supported_context(uid.CTImageStorage)
    listener = picky.start_server(("127.0.0.1", port), block=False)
    status = run(server, by_uid(case(pacs)[0]), pacs.web, dimse("PICKY", port))
    listener.shutdown()
    assert (status["code"], "does not accept annotations" in status["reason"]) == (409, True)


def test_the_call_back_is_tried_until_it_is_taken(server, pacs, orchestrator):
    orchestrator.before = lambda request: Response(status=404) if len(orchestrator.requests) < 3 else None
    run(server, by_uid(case(pacs)[0]), pacs.web, responseURI=orchestrator.url)
    eventually(lambda: len(orchestrator.requests) == 3)
    assert len({each.data for each in orchestrator.requests}) == 1


def test_the_worked_example_in_the_manual(server, pacs, tmp_path):
    need(shutil.which("curl"), "curl")
    write(tmp_path / "slide.dcm", slide(AccessionNumber="A-1"))
    script = (Path(__file__).parents[3] / "docs/jobs.md").read_text().split("```sh\n")[1].partition("```")[0]
    script = script.replace("http://127.0.0.1:8042", pacs.url).replace("http://127.0.0.1:8080", server.url)
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True, capture_output=True)
    assert ended(f"{server.url}/inference/status/first")["details"] == "Completed"
    assert len(json.loads(subprocess.check_output(["sh", "-c", script.splitlines()[-1]]))) == 1
