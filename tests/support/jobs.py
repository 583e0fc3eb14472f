"""Application Request jobs, as an orchestrator sends and follows them."""

import io
import uuid

import numpy as np
import pydicom
import requests

from tests.support.processes import eventually


def web(uri, **details):
    return {"interface": "DICOMweb", "connectionDetails": {"uri": uri, **details}}


def fhir_at(server):
    return {"interface": "FHIR", "connectionDetails": {"uri": server.base}}


def dimse(title, port=None):
    return {
        "interface": "DIMSE",
        "connectionDetails": {"aet": title} | ({"hostname": "127.0.0.1", "port": str(port)} if port else {}),
    }


def by_accession(number):
    return {"type": "ACCESSION_NUMBER", "accessionNumber": number}


def by_uid(instance, depth="series", frames=None):
    entry = {"sopInstanceUid": [instance.SOPInstanceUID]} | ({"frames": [{"frameNumber": frames}]} if frames else {})
    series = {"seriesInstanceUid": instance.SeriesInstanceUID} | ({"instances": [entry]} if depth == "instance" else {})
    study = {"studyInstanceUid": instance.StudyInstanceUID} | ({} if depth == "study" else {"series": [series]})
    return {"type": "DICOM_UID", "studies": [study]}


def job(selector, source, *outputs, **more):
    inputs = source if isinstance(source, list) else [source]
    fields = {"inputMetadata": selector, "inputResources": inputs, "outputEndpoints": list(outputs) or inputs[-1:]}
    return {"transactionID": uuid.uuid4().hex} | fields | more


def post(server, request):
    return requests.post(f"{server.url}/inference", json=request, timeout=60)


def submit(server, request):
    reply = post(server, request)
    assert reply.status_code == 200, reply.text
    return reply.json()["status"]


def status_at(url):
    return requests.get(url, timeout=60).json()


def delete(url):
    """`url` is that of the job's status."""
    return requests.delete(url.replace("/status/", "/", 1), timeout=60)


def ended(url):
    return eventually(lambda: (status := status_at(url))["details"] in ("Completed", "Failed") and status)


def run(server, *arguments, **more):
    return ended(submit(server, job(*arguments, **more)))


def read_result(data):
    """Vectors, and top left corners. The writer's tests also read with highdicom, which is far slower."""
    (group,) = pydicom.dcmread(io.BytesIO(data)).AnnotationGroupSequence
    columns = [each.MeasurementValuesSequence[0].FloatingPointValues for each in group.MeasurementsSequence]
    corners = np.frombuffer(group.PointCoordinatesData, "<f4").reshape(group.NumberOfAnnotations, 4, 2)
    return np.stack([np.frombuffer(each, "<f4") for each in columns], axis=1), corners[:, 0].astype(int)
