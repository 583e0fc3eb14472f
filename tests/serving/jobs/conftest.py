from dataclasses import dataclass

import pytest
import requests
from werkzeug import Response

from tests.support import processes
from tests.support.fhir import Fhir
from tests.support.jobs import web
from tests.support.loopback import Loopback


@dataclass
class Ports:
    pacs: int
    get: int  # of the service that the PACS allows C-GET, and that has no storage port
    move: int


@pytest.fixture(scope="package")
def ports():
    return Ports(*(processes.free_port() for _ in range(3)))


@pytest.fixture(scope="package")
def pacs(ports):
    known = {
        "get": {"AET": "PATHEMBED", "Host": "127.0.0.1", "Port": ports.get},
        "move": {"AET": "MOVER", "Host": "127.0.0.1", "Port": ports.move, "AllowGet": False},
    }
    with processes.orthanc(
        DicomServerEnabled=True, DicomAet="PACS", DicomPort=ports.pacs, DicomModalities=known
    ) as running:
        running.web = web(f"{running.url}/dicom-web")
        yield running


@pytest.fixture
def gateway(pacs):
    """Stands before the PACS' DICOMweb, where `before` and `after` can hold up or replace a reply."""

    def answer(request):
        if reply := front.before(request):
            return reply
        headers = {name: request.headers[name] for name in ("Accept", "Content-Type") if name in request.headers}
        url = f"{pacs.url}/dicom-web{request.full_path}"
        reply = requests.request(request.method, url, data=request.data, headers=headers, timeout=60)
        return front.after(request) or Response(
            reply.content, reply.status_code, content_type=reply.headers.get("Content-Type")
        )

    with Loopback(answer) as front:
        front.before = front.after = lambda request: None
        yield front


@pytest.fixture
def orchestrator():
    with Loopback(lambda request: listener.before(request) or Response()) as listener:
        listener.before = lambda request: None
        yield listener


@pytest.fixture
def fhir():
    with Fhir() as running:
        yield running
