import base64
import io

import pytest
from werkzeug import Response

from tests.support.dicom import TISSUE, slide
from tests.support.jobs import by_accession, by_uid, fhir_at, run
from tests.support.loopback import Loopback
from tests.support.slides import assert_cut_from, read_h5


@pytest.fixture
def slides(fhir, pacs):
    """Patient p has slides 0 and 1, and only 0 was ordered and reported. Slide 2 is another patient's."""
    levels = [slide(PatientID=each) for each in ("A,1", "A,1", "A")]
    store = fhir.add("Endpoint", "pacs", connectionType={"code": "dicom-wado-rs"}, address=f"{pacs.url}/dicom-web")
    patient, other = (
        fhir.add("Patient", name, identifier=[{"value": value}]) for name, value in (("p", "A,1"), ("q", "A"))
    )
    order = fhir.add("ServiceRequest", "order", identifier=[{"value": "ACC-1"}])
    for index, level in enumerate(levels):
        pacs.add(level)
        identifier = [{"system": "urn:dicom:uid", "value": f"urn:oid:{level.StudyInstanceUID}"}]
        links = {"subject": other if index == 2 else patient, "basedOn": [order] * (index == 0), "endpoint": [store]}
        fhir.add("ImagingStudy", f"s{index}", identifier=identifier, **links)
    finding = fhir.add(
        "Observation",
        "finding",
        derivedFrom=[{"reference": f"{fhir.base}/ImagingStudy/s0"}],
        hasMember=[{"reference": "Observation/finding"}],
    )
    fhir.add("DiagnosticReport", "direct", imagingStudy=[{"reference": "ImagingStudy/s0/_history/2"}])
    fhir.add("DiagnosticReport", "by-result", result=[finding])
    fhir.add(
        "DiagnosticReport",
        "by-order",
        basedOn=[order],
        result=[fhir.add("Observation", "panel", hasMember=[{"reference": "Observation/weight"}])],
    )
    fhir.add("Observation", "weight", subject=patient)
    return levels


def resource(reference):
    kind, name = reference.split("/")
    return {"type": "FHIR", "resources": [{"resourceType": kind, "id": name}]}


SELECTORS = {
    **{
        reference: (resource(reference), [1, 0, 0])
        for reference in (
            *("ImagingStudy/s0", "Observation/finding", "ServiceRequest/order"),
            *("DiagnosticReport/direct", "DiagnosticReport/by-result", "DiagnosticReport/by-order"),
        )
    },
    "Patient": (resource("Patient/p"), [1, 1, 0]),
    "patient id": ({"type": "PATIENT_ID", "patientId": "A,1"}, [1, 1, 0]),
    "accession number": (by_accession("ACC-1"), [1, 0, 0]),
}


@pytest.mark.parametrize("name", SELECTORS)
def test_resources_are_followed_to_their_own_studies(server, fhir, pacs, slides, name):
    selector, counts = SELECTORS[name]
    fhir.ignores_parameters = True  # as a server may, so that every search brings other patients' studies
    assert run(server, selector, fhir_at(fhir), pacs.web)["details"] == "Completed"
    assert [len(pacs.results_in(each)) for each in slides] == counts


def test_a_study_is_found_by_its_uid_and_without_an_endpoint_in_a_later_input(server, fhir, pacs, slides):
    assert run(server, by_uid(slides[1]), fhir_at(fhir), pacs.web)["details"] == "Completed"
    del fhir.resources["Endpoint/pacs"]
    assert run(server, resource("ImagingStudy/s0"), [fhir_at(fhir), pacs.web])["details"] == "Completed"
    assert [len(pacs.results_in(each)) for each in slides] == [1, 1, 0]


@pytest.mark.parametrize("reference", ["Observation/weight", "ImagingStudy/absent"])
def test_a_resource_that_leads_to_no_slide(server, fhir, slides, reference):
    status = run(server, resource(reference), fhir_at(fhir))
    assert (status["code"], status["reason"].startswith("No slide was found")) == (404, True)


@pytest.mark.parametrize("takes_client_ids", [True, False])
def test_features_are_stored_as_valid_linked_resources(server, fhir, slides, takes_client_ids):
    fhir.takes_client_ids = takes_client_ids
    (made,) = run(server, resource("ImagingStudy/s0"), fhir_at(fhir))["outputResources"]
    paths = {each["resourceType"]: f"{each['resourceType']}/{each['id']}" for each in made["resources"]}
    observation, document = fhir.resources[paths["Observation"]], fhir.resources[paths["DocumentReference"]]
    assert observation["derivedFrom"][0] == {"reference": paths["DocumentReference"]}
    assert observation["subject"] == document["subject"] == {"reference": "Patient/p"}
    binary = fhir.resources[document["content"][0]["attachment"]["url"]]
    assert_cut_from(TISSUE, *read_h5(io.BytesIO(base64.b64decode(binary["data"]))))


@pytest.mark.parametrize("kind", [{"type": {"coding": [{"code": "NIIP"}]}}, {}], ids=["typed", "untyped"])
def test_another_patients_other_number_does_not_match(server, fhir, pacs, slides, kind):
    fhir.resources["Patient/q"]["identifier"].append({"value": "A,1"} | kind)
    assert run(server, {"type": "PATIENT_ID", "patientId": "A,1"}, fhir_at(fhir), pacs.web)["details"] == "Completed"
    assert [len(pacs.results_in(each)) for each in slides] == [1, 1, 0]


def test_a_report_is_not_complete_without_all_its_studies(server, fhir, pacs, slides):
    by_identifier = {"identifier": fhir.resources["ImagingStudy/s1"]["identifier"][0]}
    links = [{"reference": "ImagingStudy/s0"}, by_identifier, {"reference": "ImagingStudy/absent"}]
    fhir.add("DiagnosticReport", "three", imagingStudy=links)
    status = run(server, resource("DiagnosticReport/three"), [fhir_at(fhir), pacs.web])
    assert (status["code"], "linked ImagingStudy is absent" in status["reason"]) == (404, True)
    assert [len(pacs.results_in(each)) for each in slides] == [1, 1, 0]


def test_a_sign_in_page_is_not_taken_for_a_stored_result(server, pacs, slides):
    with Loopback(lambda request: Response("<p>Sign in</p>")) as portal:
        status = run(
            server, by_uid(slides[0]), pacs.web, {"interface": "FHIR", "connectionDetails": {"uri": portal.url}}
        )
    assert (status["code"], "outputResources" in status) == (409, False)
