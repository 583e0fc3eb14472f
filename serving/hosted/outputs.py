"""What a task offers to the host: objects, the Native DICOM Models of them, and those models' binary values."""

import io
import re
import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pydicom
from lxml import etree
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian

from pathembed.dicom_io.files import read_instance
from pathembed.dicom_io.instance import Instance
from pathembed.dicom_io.objects.native_model import NATIVE_MODEL_UID, to_native_model
from pathembed.serving.hosted.data_transfer import Placed
from pathembed.serving.hosted.soap import Content, Fault, as_uid, as_uuid

_XML = "text/xml"


@dataclass(frozen=True)
class Result:
    """One slide's."""

    annotations: list[Path]
    features: Path

    @property
    def files(self) -> list[Path]:
        return [*self.annotations, self.features]


@dataclass(frozen=True)
class _Data:
    placed: Placed
    syntaxes: tuple[str, ...] = ()  # that describe it, best first; none if it is not DICOM
    instance: Path | None = None  # our own copy


class Offers:
    def __init__(self) -> None:
        self._data: dict[str, _Data] = {}
        self._models: dict[str, tuple[etree._Element, list[str]]] = {}  # each with its binary values' UUIDs

    def add(self, results: Sequence[Result], places: Iterable[Placed]) -> Content:
        """`places` follows the results' files. Gives the AvailableData."""
        places, patients = (
            iter(places),
            defaultdict[tuple[str, ...], dict[str, list[Content]]](lambda: defaultdict(list)),
        )
        for result in results:
            header = read_instance(result.annotations[0])
            descriptors = [self._offer(next(places), each, header) for each in result.annotations]
            descriptors.append(self._offer(next(places)))
            series = {
                "ObjectDescriptors": {"ObjectDescriptor": descriptors},
                "SeriesUID": as_uid(header.text("SeriesInstanceUID")),
            }
            patient = tuple(
                map(header.text, ("IssuerOfPatientID", "PatientBirthDate", "PatientID", "PatientName", "PatientSex"))
            )
            patients[patient][header.text("StudyInstanceUID")].append(series)
        return {"ObjectDescriptors": {}, "Patients": {"Patient": [_patient(*each) for each in patients.items()]}}

    def locate(self, name: str, acceptable: Sequence[str]) -> Content:
        if not (data := self._data.get(name.lower())):
            raise Fault(f"There is no object {name[:50]}.")
        syntax = next((each for each in acceptable or data.syntaxes if each in data.syntaxes), None)
        if data.syntaxes and not syntax:
            raise Fault(f"Object {name} is given in Explicit VR Little Endian, {ExplicitVRLittleEndian}. Accept that.")
        return {
            "Length": data.placed.length,
            "Offset": data.placed.offset,
            "TransferSyntax": syntax and as_uid(syntax),
            "URI": data.placed.uri,
            "Locator": as_uuid(str(uuid.uuid4())),
            "Source": as_uuid(name),
        }

    def as_models(self, names: Sequence[str], class_uid: str, infoset_types: Sequence[str]) -> Content:
        if infoset_types and _XML not in (each.lower().partition(";")[0] for each in infoset_types):
            raise Fault(f"Models are given as {_XML}. List that among the infoset types.")
        made = [(name, self._model_of(name.lower()) if class_uid == NATIVE_MODEL_UID else None) for name in names]
        return {
            "FailedSourceObjects": {"UUID": [as_uuid(name) for name, model in made if not model]},
            "InfosetType": {"Type": _XML},
            "Models": {"UUID": [as_uuid(model) for _, model in made if model]},
        }

    def model(self, name: str) -> etree._Element:
        if not (found := self._models.get(name.lower())):
            raise Fault(f"There is no model {name[:50]}. Take one from getAsModels.")
        return found[0]

    def release_model(self, name: str) -> None:
        for each in self._models.pop(name.lower(), (None, []))[1]:
            del self._data[each]

    def _offer(self, placed: Placed, instance: Path | None = None, header: Instance | None = None) -> Content:
        self._data[name := str(uuid.uuid4())] = _Data(placed, (ExplicitVRLittleEndian,) * bool(instance), instance)
        return {
            "ClassUID": as_uid(header.text("SOPClassUID") if header else ""),
            "MimeType": {"Type": "application/dicom" if header else "application/x-hdf5"},
            "Modality": {"Modality": "ANN" if header else "OT"},
            "TransferSyntaxUID": as_uid(ExplicitVRLittleEndian if header else ""),
            "DescriptorUuid": as_uuid(name),
        }

    def _model_of(self, name: str) -> str | None:
        """A binary value is a range of the instance that the host already has, so nothing more is written."""
        if not (data := self._data.get(name)) or not data.instance:
            return None
        content, position, values = data.instance.read_bytes(), 0, list[str]()

        def refer(value: bytes) -> str:
            nonlocal position
            position = content.index(value, position)  # any earlier place with the same bytes does as well
            values.append(str(uuid.uuid4()))
            placed = Placed(data.placed.uri, data.placed.offset + position, len(value))
            self._data[values[-1]] = _Data(placed, (ExplicitVRLittleEndian, ImplicitVRLittleEndian))
            return values[-1]

        self._models[model := str(uuid.uuid4())] = to_native_model(pydicom.dcmread(io.BytesIO(content)), refer), values
        return model


def _patient(identity: tuple[str, ...], studies: dict[str, list[Content]]) -> Content:
    authority, born, identifier, name, sex = identity
    date = re.fullmatch(r"([1-9]\d{3})(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", born)
    listed = [
        {"ObjectDescriptors": {}, "Series": {"Series": each}, "StudyUID": as_uid(uid)} for uid, each in studies.items()
    ]
    return {
        "AssigningAuthority": authority,
        "DateOfBirth": date and f"{'-'.join(date.groups())}T00:00:00",
        "ID": identifier,
        "Name": name,
        "ObjectDescriptors": {},
        "Sex": sex,
        "Studies": {"Study": listed},
    }
