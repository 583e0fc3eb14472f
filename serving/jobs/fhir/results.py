"""A slide's results as FHIR R4 resources: each file a Binary with a DocumentReference, and an Observation from them."""

import base64
import hashlib
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import orjson

from pathembed.analysis.classifiers.classifier import RESEARCH_ONLY
from pathembed.dicom_io.files import read_instance
from pathembed.dicom_io.instance import Instance
from pathembed.dicom_io.objects.annotations import PRIVATE_CREATOR, PRIVATE_GROUP
from pathembed.dicom_io.objects.texts import unlimited_text
from pathembed.serving.jobs.fhir.client import FhirServer, Resource
from pathembed.serving.jobs.records import Finding, SlideTask

_URI_SYSTEM = "urn:ietf:rfc:3986"
_FOR_RESEARCH = {
    "system": "http://terminology.hl7.org/CodeSystem/v3-ActReason",
    "code": "HRESCH",
    "display": "healthcare research",
}

# Makes the resource of this name and type unless it is on record, and gives its id.
Once = Callable[[str, str, Callable[[], str]], str]


@dataclass(frozen=True)
class _Writer:
    server: FhirServer
    slide: SlideTask
    header: Instance  # of a DICOM result, whose series seeds the ids
    once: Once
    marks: Resource  # for every resource

    def document(self, prefix: str, file: Path, attachment: Resource, about: Resource) -> Resource:
        """Gives a reference to it."""
        own_id = self._own_id(f"{prefix}Binary")
        head = {"resourceType": "Binary", "id": own_id, **self.marks, "contentType": attachment["contentType"]}
        binary = self.once(
            f"{prefix}Binary", "Binary", lambda: self.server.write("Binary", own_id, _with_data(head, file), None)
        )
        with file.open("rb") as source:
            sha1 = base64.b64encode(hashlib.file_digest(source, "sha1").digest()).decode()
        content = [{"attachment": attachment | {"url": f"Binary/{binary}", "size": file.stat().st_size, "hash": sha1}}]
        elements = {"status": "current", **about, "content": content, "context": {"related": [self._study]}}
        return {"reference": f"DocumentReference/{self._write(prefix, 'DocumentReference', elements)}"}

    def observation(self, documents: list[Resource], elements: Resource) -> None:
        self._write("", "Observation", elements | {"derivedFrom": [*documents, self._study]})

    @property
    def _study(self) -> Resource:
        identifier = {"system": "urn:dicom:uid", "value": f"urn:oid:{self.slide.target.study}"}
        return {"type": "ImagingStudy", "identifier": identifier}

    @property
    def _subject(self) -> Resource:
        if self.slide.subject.startswith(f"{self.server.base}/"):
            return {"subject": {"reference": self.slide.subject.removeprefix(f"{self.server.base}/")}}
        patient = self.header.text("PatientID")
        return {"subject": {"type": "Patient", "identifier": {"value": patient}}} if patient else {}

    def _own_id(self, name: str) -> str:
        return str(uuid.uuid5(uuid.NAMESPACE_OID, f"{self.header.text('SeriesInstanceUID')}/{name}"))

    def _write(self, prefix: str, kind: str, elements: Resource) -> str:
        own_id = self._own_id(prefix + kind)
        identifier = {"system": _URI_SYSTEM, "value": f"urn:uuid:{own_id}"}
        head = {"resourceType": kind, "id": own_id, **self.marks, "identifier": [identifier]}
        body, condition = orjson.dumps(head | self._subject | elements), "|".join(identifier.values())
        return self.once(prefix + kind, kind, lambda: self.server.write(kind, own_id, body, condition))


def store_features(server: FhirServer, slide: SlideTask, folder: Path, once: Once) -> None:
    writer = _Writer(server, slide, read_instance(folder / slide.annotations[0]), once, {})
    made_with = writer.header.dataset.private_block(PRIVATE_GROUP, PRIVATE_CREATOR)
    description = (
        f"Patch embeddings by {made_with[1].value} (SHA-256 {made_with[2].value}) at {made_with[3].value} um per pixel"
    )
    code = {"text": "Patch embeddings of a whole slide image"}
    attachment = {"contentType": "application/x-hdf5", "title": f"{slide.target.series}.h5"}
    document = writer.document("", folder / slide.features, attachment, {"type": code, "description": description})
    writer.observation([document], {"status": "final", "code": code, "valueString": description})


def store_finding(server: FhirServer, slide: SlideTask, finding: Finding, folder: Path, once: Once) -> None:
    headers = {folder / name: read_instance(folder / name) for name in finding.files}
    writer = _Writer(server, slide, next(iter(headers.values())), once, {"meta": {"security": [_FOR_RESEARCH]}})
    documents = [
        writer.document(
            f"{header.text('Modality')}/",
            file,
            {"contentType": "application/dicom", "title": f"{header.uid}.dcm"},
            {"type": {"text": header.text("SeriesDescription")}, "description": RESEARCH_ONLY},
        )
        for file, header in headers.items()
    ]
    scores = [(unlimited_text(name), score) for name, score in finding.scores]
    unit = {"system": "http://unitsofmeasure.org", "code": "1"}
    elements = {
        "status": "preliminary",
        "code": {"text": f"Research only: scores of {unlimited_text(finding.classifier)} for a whole slide image"},
        "valueCodeableConcept": {"text": max(scores, key=lambda each: each[1])[0]},
        "note": [{"text": RESEARCH_ONLY}, {"text": f"Of the slide in DICOM series {slide.target.series}."}],
        "method": {"text": f"Classifier with SHA-256 {finding.classifier_sha256}"},
        "component": [{"code": {"text": name}, "valueQuantity": {"value": score, **unit}} for name, score in scores],
    }
    writer.observation(documents, elements)


def _with_data(binary: Resource, file: Path) -> Path:
    """Written to disk piece by piece, since features reach hundreds of megabytes."""
    path = file.with_suffix(".json")
    with file.open("rb") as source, path.open("wb") as body:
        body.write(orjson.dumps(binary)[:-1] + b',"data":"')
        while piece := source.read(3 << 20):
            body.write(base64.b64encode(piece))
        body.write(b'"}')
    return path
