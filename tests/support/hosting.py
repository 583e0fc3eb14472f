"""A scripted PS3.19 Hosting System. It uses the schema's exact names, and none of the product's code."""

import contextlib
import queue
import threading
import uuid
from pathlib import Path
from urllib.parse import unquote, urlsplit
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import requests
from pydicom.uid import generate_uid
from werkzeug import Response

from tests.support.dicom import file_bytes
from tests.support.loopback import Loopback
from tests.support.processes import PATHEMBED, free_port, running

SOAP = "http://schemas.xmlsoap.org/soap/envelope/"
APPLICATION, HOST = (f"http://dicom.nema.org/PS3.19/{each}Service-20100825" for each in ("Application", "Host"))
ARRAYS = "http://schemas.microsoft.com/2003/10/Serialization/Arrays"
EXPLICIT = "1.2.840.10008.1.2.1"
_ONLY_WHILE_WORKING = ("GetData", "GetOutputLocation", "NotifyDataAvailable")


def envelope(body, header=""):
    return f'<s:Envelope xmlns:s="{SOAP}">{header}<s:Body>{body}</s:Body></s:Envelope>'


def uuids(name, values):
    return f"<{name}>{''.join(f'<UUID><Uuid>{each}</Uuid></UUID>' for each in values)}</{name}>"


def texts(element, path, namespace=APPLICATION):
    return [each.text or "" for each in element.findall(path, {"": namespace})]


class SoapFault(Exception):
    pass


class Host(Loopback):
    def __init__(self, folder):
        super().__init__(self._answer)
        self.folder, self.application_url = folder, f"http://127.0.0.1:{free_port()}/app/Interface"
        self.states, self.state, self.violations = queue.SimpleQueue(), None, []
        self.reset()

    def reset(self):
        self.calls, self.events, self.uids, self.locators, self.blobs, self.offered = [], [], [], {}, {}, None
        self.before = lambda method: None  # may wait, or give a reply of its own
        self.output = lambda: (self.folder / "out put").as_uri() + "/"

    @contextlib.contextmanager
    def launch(self, *flags, **environment):
        command = [PATHEMBED, "hosted", "--hostURL", f"{self.url}/host", "--applicationURL", self.application_url]
        with running([*command, *flags], 0, environment, may_fork=True) as process:
            yield process

    @contextlib.contextmanager
    def holding(self, method, reply=None):
        """Gives an event for when that call arrives, and answers it only when the block ends."""
        arrived, release = threading.Event(), threading.Event()
        self.before = lambda called: called == method and (arrived.set(), release.wait(120)) and reply
        try:
            yield arrived
        finally:
            release.set()

    def expect(self, *states):
        assert [self.states.get(timeout=120) for _ in states] == list(states), self.events

    def post(self, data):
        reply = requests.post(self.application_url, data=data, headers={"Content-Type": "text/xml"}, timeout=120)
        (answer,) = ElementTree.fromstring(reply.content).find(f"{{{SOAP}}}Body")
        if answer.tag == f"{{{SOAP}}}Fault":
            assert reply.status_code == 500
            raise SoapFault(f"{answer.findtext('faultcode')} {answer.findtext('faultstring')}")
        return answer

    def call(self, method, arguments=""):
        answer = self.post(envelope(f'<{method} xmlns="{APPLICATION}">{arguments}</{method}>').encode())
        assert answer.tag == f"{{{APPLICATION}}}{method}Response"
        return answer.find(f"{{{APPLICATION}}}{method}Result")

    def get_state(self):
        return self.call("GetState").text

    def set_state(self, state):
        return {"true": True, "false": False}[self.call("SetState", f"<state>{state}</state>").text]

    def offer(self, *instances, last=True, how="file", mime="application/dicom"):
        """`how` is file, packed (inside a larger file), http, or http-whole (from a server that ignores ranges)."""
        descriptors = ""
        for instance in instances:
            name, data = str(uuid.uuid4()), file_bytes(instance) if instance.SOPClassUID else b"%PDF"
            offset = 0 if how == "file" else 1234
            self.blobs[f"/{how}/{name}"] = stored = bytes(offset) + data + b"\xff" * offset
            (path := self.folder / f"in {name}").write_bytes(stored)
            self.locators[name] = [f"{self.url}/{how}/{name}" if "http" in how else path.as_uri(), offset, len(data)]
            descriptors += (
                f"<ObjectDescriptor><ClassUID><Uid>{instance.SOPClassUID}</Uid></ClassUID><MimeType><Type>{mime}</Type>"
                f"</MimeType><DescriptorUuid><Uuid>{name}</Uuid></DescriptorUuid></ObjectDescriptor>"
            )
        series = f"<Series><Series><ObjectDescriptors>{descriptors}</ObjectDescriptors></Series></Series>"
        data = f"<data><Patients><Patient><Studies><Study>{series}</Study></Studies></Patient></Patients></data>"
        return self.call("NotifyDataAvailable", f"{data}<lastData>{str(last).lower()}</lastData>").text == "true"

    def offered_as(self, mime):
        found = self.offered.findall(".//Series/Series/ObjectDescriptors/ObjectDescriptor", {"": HOST})
        return [
            texts(each, "DescriptorUuid/Uuid", HOST)[0]
            for each in found
            if texts(each, "MimeType/Type", HOST) == [mime]
        ]

    def take(self, *names, syntaxes=(EXPLICIT,)):
        acceptable = "".join(f"<UID><Uid>{each}</Uid></UID>" for each in syntaxes)
        arguments = f"{uuids('objects', names)}<acceptableTransferSyntaxes>{acceptable}</acceptableTransferSyntaxes>"
        found = self.call("GetData", f"{arguments}<includeBulkData>true</includeBulkData>")
        assert texts(found, "ObjectLocator/Source/Uuid") == list(names)
        places = zip(*(texts(found, f"ObjectLocator/{each}") for each in ("URI", "Offset", "Length")), strict=True)
        return [self._read(uri)[int(offset) :][: int(length)] for uri, offset, length in places]

    def _read(self, uri):
        path = unquote(urlsplit(uri).path)
        return Path(path).read_bytes() if uri.startswith("file:") else self.blobs[path]

    def _answer(self, request):
        if request.path != "/host":
            return self.before(request.method) or self._blob(request)
        (call,) = ElementTree.fromstring(request.data).find(f"{{{SOAP}}}Body")
        method = call.tag.removeprefix(f"{{{HOST}}}")
        is_in_turn = method not in _ONLY_WHILE_WORKING or self.state == "INPROGRESS"
        if not is_in_turn or request.headers["SOAPAction"] != f'"http://dicom.nema.org/PS3.19/IHostService/{method}"':
            self.violations.append((method, self.state))
        self.calls.append((method, call))
        if reply := self.before(method):
            return reply
        result = self._result(method, call)
        body = "" if result is None else f"<{method}Result>{result}</{method}Result>"
        return Response(envelope(f'<{method}Response xmlns="{HOST}">{body}</{method}Response>'), mimetype="text/xml")

    def _blob(self, request):
        if request.method != "GET":
            self.violations += [request.path] * (request.path in self.blobs)  # it may be written once
            self.blobs[request.path] = request.data
            return Response(status=201)
        reply = Response(data := self.blobs[request.path])
        return reply if "whole" in request.path else reply.make_conditional(request, True, len(data))

    def _result(self, method, call):
        match method:
            case "NotifyStateChanged":
                (self.state,) = texts(call, "state", HOST)
                self.events.append((self.state, ""))
                self.states.put(self.state)
            case "NotifyStatus":
                self.events.append((*texts(call, "status/StatusType", HOST), *texts(call, "status/CodeMeaning", HOST)))
            case "GenerateUID":
                self.uids.append(generate_uid())
                return f"<Uid>{self.uids[-1]}</Uid>"
            case "GetOutputLocation":
                return escape(self.output())
            case "NotifyDataAvailable":
                self.offered = call
                return "true"
            case "GetData":
                asked = [each for each in texts(call, "objects/UUID/Uuid", HOST) if each in self.locators]
                return "".join(
                    f"<ObjectLocator><Length>{length}</Length><Offset>{offset}</Offset><URI>{escape(uri)}</URI>"
                    f"<Locator><Uuid>at-{name}</Uuid></Locator><Source><Uuid>{name}</Uuid></Source></ObjectLocator>"
                    for name in asked
                    for uri, offset, length in [self.locators[name]]
                )
        return None
