"""A slide's features as FHIR R4 resources: a Binary, a DocumentReference to it, and an Observation."""

import base64
import hashlib
import uuid
from collections.abc import Callable
from pathlib import Path

import orjson

from pathembed.dicom_io.files import read_instance
from pathembed.dicom_io.objects.annotations import PRIVATE_CREATOR, PRIVATE_GROUP
from pathembed.serving.jobs.fhir.client import FhirServer, Resource
from pathembed.serving.jobs.records import SlideTask

_HDF5 = "application/x-hdf5"
_CODE = {"text": "Patch embeddings of a whole slide image"}
_URI_SYSTEM = "urn:ietf:rfc:3986"

Once = Callable[[str, Callable[[], str]], str]  # makes the named resource unless it is on record, and gives its id


def store_features(server: FhirServer, slide: SlideTask, folder: Path, once: Once) -> None:
    header, features = read_instance(folder / slide.annotations[0]), folder / slide.features
    made_with = header.dataset.private_block(PRIVATE_GROUP, PRIVATE_CREATOR)
    description = (
        f"Patch embeddings by {made_with[1].value} (SHA-256 {made_with[2].value}) at {made_with[3].value} um per pixel"
    )
    study = {
        "type": "ImagingStudy",
        "identifier": {"system": "urn:dicom:uid", "value": f"urn:oid:{slide.target.study}"},
    }
    subject: Resource = {}
    if slide.subject.startswith(f"{server.base}/"):
        subject = {"subject": {"reference": slide.subject.removeprefix(f"{server.base}/")}}
    elif header.text("PatientID"):
        subject = {"subject": {"type": "Patient", "identifier": {"value": header.text("PatientID")}}}

    def own_id(kind: str) -> str:
        return str(uuid.uuid5(uuid.NAMESPACE_OID, f"{header.text('SeriesInstanceUID')}/{kind}"))

    def write(kind: str, content: Resource) -> str:
        identifier = {"system": _URI_SYSTEM, "value": f"urn:uuid:{own_id(kind)}"}
        body = orjson.dumps(
            {"resourceType": kind, "id": own_id(kind), "identifier": [identifier], **subject, **content}
        )
        return once(kind, lambda: server.write(kind, own_id(kind), body, "|".join(identifier.values())))

    binary = once("Binary", lambda: server.write("Binary", own_id("Binary"), _binary(features, own_id("Binary")), None))
    with features.open("rb") as file:
        sha1 = base64.b64encode(hashlib.file_digest(file, "sha1").digest()).decode()
    attachment = {"contentType": _HDF5, "url": f"Binary/{binary}", "size": features.stat().st_size, "hash": sha1}
    document = write(
        "DocumentReference",
        {
            "status": "current",
            "type": _CODE,
            "description": description,
            "content": [{"attachment": attachment | {"title": f"{slide.target.series}.h5"}}],
            "context": {"related": [study]},
        },
    )
    sources = [{"reference": f"DocumentReference/{document}"}, study]
    write("Observation", {"status": "final", "code": _CODE, "valueString": description, "derivedFrom": sources})


def _binary(features: Path, own_id: str) -> Path:
    """Written to disk piece by piece, since features reach hundreds of megabytes."""
    path = features.with_suffix(".json")
    with features.open("rb") as source, path.open("wb") as body:
        body.write(orjson.dumps({"resourceType": "Binary", "id": own_id, "contentType": _HDF5})[:-1] + b',"data":"')
        while piece := source.read(3 << 20):
            body.write(base64.b64encode(piece))
        body.write(b'"}')
    return path
