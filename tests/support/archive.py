"""A DICOMweb store that a test can give the habits and faults of real ones."""

import contextlib
import json
import re
import threading

from pydicom.dataset import Dataset
from werkzeug import Response

from tests.support.dicom import file_bytes, frames_of, is_native, series_suffix
from tests.support.loopback import Loopback

EXPLICIT = "1.2.840.10008.1.2.1"
_ROUTE = re.compile(r"/web(/studies/[^/]+/series/[^/]+)(?:/instances/([^/]+))?(?:/([a-z]+))?(?:/([\d,]+))?/?")


def multipart(parts, content_type="application/octet-stream", status=200):
    head = f"--edge\r\nContent-Type: {content_type}\r\n\r\n".encode()
    body = b"".join(head + part + b"\r\n" for part in parts) + b"--edge--"
    return Response(body, status, content_type=f'multipart/related; type="{content_type.split(";")[0]}"; boundary=edge')


class Archive(Loopback):
    def __init__(self):
        super().__init__(lambda request: self.intercept(request) or self.answer(request))
        self.series, self.frames = {}, {}
        self.token = None
        self.profile_as = "link"  # or "inline", "omitted", or the URL of another server to link to
        self.states_syntax = True
        self.decompressed = {}  # instance UID: its frames as the store would transcode them
        self.always_decompresses = False
        self.intercept = lambda request: None

    def add(self, *instances):
        """Stores them, and gives the first one's series URL."""
        for each in instances:
            self.series.setdefault(series_suffix(each), {})[each.SOPInstanceUID] = each
            self.frames[each.SOPInstanceUID] = frames_of(each)
        return f"{self.url}/web{series_suffix(instances[0])}"

    @contextlib.contextmanager
    def stalled(self):
        """Answers nothing until the block ends, or the event that it gives is set."""
        release = threading.Event()
        self.intercept = lambda request: release.wait(120) and None
        try:
            yield release
        finally:
            release.set()

    @property
    def frame_lists(self):
        asked = [each.path.rpartition("/frames/") for each in self.requests]
        return [list(map(int, numbers.split(","))) for _, found, numbers in asked if found]

    def answer(self, request):
        if self.token and request.headers.get("Authorization") != f"Bearer {self.token}":
            return Response(status=401)
        if study := re.fullmatch(r"/web(/studies/[^/]+/series)", request.path):  # pages of one
            firsts = [next(iter(each.values())) for path, each in self.series.items() if path.startswith(study[1])]
            page = firsts[int(request.args.get("offset", 0)) :][:1]
            return Response(json.dumps([self.document(each) for each in page]), mimetype="application/dicom+json")
        route = _ROUTE.fullmatch(request.path)
        if not route or route[1] not in self.series:
            return Response(status=404)
        instances, resource = self.series[route[1]], route[3]
        if resource in ("metadata", "instances"):
            chosen = [each for uid, each in instances.items() if route[2] in (None, uid)]
            documents = [self.document(each) for each in chosen[int(request.args.get("offset", 0)) :]]
            return Response(json.dumps(documents), mimetype="application/dicom+json")
        instance = instances[route[2]]
        if resource == "frames":
            return self._frames(
                instance, [int(number) - 1 for number in route[4].split(",")], request.headers["Accept"]
            )
        if resource == "profile":
            return multipart([instance.OpticalPathSequence[0].ICCProfile])
        if not request.headers["Accept"].startswith("multipart"):
            return Response(file_bytes(instance), mimetype="application/dicom")
        return multipart([file_bytes(instance)], "application/dicom")

    def document(self, instance):
        document = Dataset({each.tag: each for each in instance if each.keyword != "PixelData"}).to_json_dict()
        if self.states_syntax:
            document["00020010"] = {"vr": "UI", "Value": [instance.file_meta.TransferSyntaxUID]}
        for path in document.get("00480105", {}).get("Value", []):
            if self.profile_as != "inline" and path.pop("00282000", None) and self.profile_as != "omitted":
                origin = self.url if self.profile_as == "link" else self.profile_as
                link = f"{origin}/web{series_suffix(instance)}/instances/{instance.SOPInstanceUID}/profile"
                path["00282000"] = {"vr": "OB", "BulkDataURI": link}
        return document

    def _frames(self, instance, indices, accept):
        frames, syntax = self.frames[instance.SOPInstanceUID], instance.file_meta.TransferSyntaxUID
        if is_native(instance):
            syntax = EXPLICIT
        elif self.always_decompresses or not accept.endswith(("=*", syntax)):
            frames, syntax = self.decompressed.get(instance.SOPInstanceUID), EXPLICIT
        if frames is None:
            return Response(status=406)
        return multipart([frames[index] for index in indices], f"application/octet-stream; transfer-syntax={syntax}")
