"""Reads an inference request in any of the spellings that the draft and MONAI Deploy use."""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from dicom_io.address import Address, is_uid
from dicom_io.dimse import Peer
from dicom_io.errors import UnapprovedStoreError
from dicom_io.forbidden import require_permitted
from dicom_io.http import StorePolicy
from pathology import colour
from pathology.errors import ProfileError
from serving.inference.errors import InvalidRequestError
from serving.inference.records import (
    RESPONSE_URI,
    Endpoint,
    FhirReference,
    JobRequest,
    Parameters,
    Search,
    Selector,
    Target,
)

_FHIR_TYPES = {
    name.upper(): name for name in ("ImagingStudy", "DiagnosticReport", "Observation", "ServiceRequest", "Patient")
}
_PARAMETERS = ("mpp", "slideMpp", "overlap", "icc", "all")


def _folded(key: str) -> str:
    return re.sub(r"[\s_]", "", key).lower()


@dataclass(frozen=True)
class _Field:
    """A place in the document, which names itself when it is wrong."""

    value: Any
    path: str = ""

    def __bool__(self) -> bool:
        return self.value not in (None, "", [], {})

    def wrong(self, problem: str) -> InvalidRequestError:
        return InvalidRequestError(self.path or "body", problem)

    def __getitem__(self, names: str | tuple[str, ...]) -> "_Field":
        if self and not isinstance(self.value, dict):
            raise self.wrong("It must be a JSON object.")
        names, prefix = (names,) if isinstance(names, str) else names, f"{self.path}." * bool(self.path)
        wanted = set(map(_folded, names))
        found = [_Field(value, prefix + key) for key, value in (self.value or {}).items() if _folded(key) in wanted]
        found = [each for each in found if each]
        for other in found[1:]:
            with contextlib.suppress(RecursionError):  # too deep to compare
                if other.value == found[0].value:
                    continue
            raise other.wrong(f"It contradicts {found[0].path}. Give one.")
        return found[0] if found else _Field(None, prefix + names[0])

    def items(self, required: bool = False) -> list["_Field"]:
        if required and not self:
            raise self.wrong("It is required.")
        if isinstance(self.value, list):
            return [_Field(each, f"{self.path}[{index}]") for index, each in enumerate(self.value)]
        return [self] if self else []

    def text(
        self, pattern: str = r"[^\x00-\x1f\x7f\ud800-\udfff]{1,256}", form: str = "text of up to 256 characters"
    ) -> str:
        if not self:
            raise self.wrong("It is required.")
        is_text = isinstance(self.value, str | int) and not isinstance(self.value, bool)
        if not is_text or not re.fullmatch(pattern, text := str(self.value).strip()):
            raise self.wrong(f"It must be {form}.")
        return text

    def term(self) -> str:
        return re.sub(r"[\s-]+", "_", self.text().upper())

    def uid(self) -> str:
        if not isinstance(self.value, str) or not is_uid(self.value.strip()):
            raise self.wrong("It must be one DICOM UID, as a string." if self else "It is required.")
        return self.value.strip()

    def number(self, low: float, high: float) -> float:
        try:
            number = math.nan if isinstance(self.value, bool) else float(self.value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not low <= number <= high:
            raise self.wrong(f"It must be a number from {low} to {high}.")
        return number

    def whole(self, low: int, high: int) -> int:
        if not (number := self.number(low, high)).is_integer():
            raise self.wrong("It must be a whole number.")
        return int(number)

    def address(self, policy: StorePolicy) -> Address:
        try:
            address = Address.parse(self.text(r"[^\ud800-\udfff]{1,4096}", "a URL"))
            policy.require_allowed(address)
        except ValueError as error:
            raise self.wrong(f"It is not a usable URL: {error}.") from error
        except UnapprovedStoreError as error:
            raise self.wrong(str(error)) from error
        return address


@dataclass(frozen=True)
class Rules:
    """Where this service lets a job go."""

    reading: StorePolicy  # for DICOMweb inputs
    other: StorePolicy
    known_peers: Mapping[str, Peer]


def parse_request(document: Any, rules: Rules) -> tuple[JobRequest, dict[str, str]]:
    """The request, and apart from it its secrets."""
    body, secrets = _Field(document), dict[str, str]()
    transaction_id = body["transactionId"].text()
    selectors = list(dict.fromkeys(_selectors(body["inputMetadata"])))
    given = [each for each in body["inputResources"].items(required=True) if each["interface"].term() != "ALGORITHM"]
    inputs = [_endpoint(each, rules, secrets, is_input=True) for each in given]
    given = body["outputEndpoints", "outputEndpoint", "outputResources"].items(required=True)
    outputs = [_endpoint(each, rules, secrets, is_input=False) for each in given]
    if not inputs:
        raise body["inputResources"].wrong("It has no source of data. Add a DICOMweb, DIMSE or FHIR entry.")
    if any(isinstance(each, FhirReference) for each in selectors) and not any(
        each.interface == "FHIR" for each in inputs
    ):
        raise body["inputResources"].wrong("FHIR resources are selected, but there is no FHIR entry to read them from.")
    if callback := body["responseUri"]:
        callback.address(rules.other)
        secrets[RESPONSE_URI] = callback.value.strip()
    request = JobRequest(
        transaction_id=transaction_id,
        priority=body["priority"].whole(0, 255) if body["priority"] else 128,
        selectors=selectors,
        inputs=inputs,
        outputs=outputs,
        parameters=_parameters(body["parameters"]),
    )
    return request, secrets


def _selectors(metadata: _Field) -> Iterator[Selector]:
    for holder in metadata.items(required=True):
        nested = [*holder["details"].items(), *holder["inputs"].items()]
        for each in [holder, *nested] if holder["type"] or not nested else nested:
            yield from _selector(each)


def _selector(field: _Field) -> Iterator[Selector]:
    match field["type"].term():
        case "DICOM_UID":
            yield from (target for study in field["studies"].items(required=True) for target in _targets(study))
        case "PATIENT_ID" | "DICOM_PATIENT_ID":
            yield from (Search(keyword="PatientID", value=each.text()) for each in field["patientId"].items(True))
        case "ACCESSION_NUMBER":
            yield from (
                Search(keyword="AccessionNumber", value=each.text()) for each in field["accessionNumber"].items(True)
            )
        case "FHIR" | "FHIR_RESOURCE":
            for each in field["resources"].items(required=True):
                if not (kind := _FHIR_TYPES.get(each["resourceType", "type"].term())):
                    raise each["resourceType", "type"].wrong(f"It must be one of {', '.join(_FHIR_TYPES.values())}.")
                yield FhirReference(resource_type=kind, id=each["id"].text(r"(?!\.+$)[A-Za-z0-9.-]{1,64}", "a FHIR id"))
        case _:
            raise field["type"].wrong("It must be DICOM_UID, PATIENT_ID, ACCESSION_NUMBER or FHIR.")


def _targets(study: _Field) -> Iterator[Target]:
    study_uid = study["studyInstanceUid"].uid()
    if not study["series"]:
        yield Target(study=study_uid)
    for series in study["series"].items():
        series_uid = series["seriesInstanceUid"].uid()
        if not series["instances"]:
            yield Target(study=study_uid, series=series_uid)
        for entry in series["instances"].items():
            is_bare = isinstance(entry.value, str)
            lists = [] if is_bare else [*entry["frames"].items(), *entry["frameNumber"].items()]
            numbers = [
                n for each in lists for n in (each["frameNumber"] if isinstance(each.value, dict) else each).items(True)
            ]
            indices = sorted({each.whole(1, 2**31) - 1 for each in numbers})
            for uid in [each.uid() for each in (entry if is_bare else entry["sopInstanceUid"]).items(required=True)]:
                yield Target(study=study_uid, series=series_uid, instance=uid, frames=tuple((uid, n) for n in indices))


def _endpoint(field: _Field, rules: Rules, secrets: dict[str, str], is_input: bool) -> Endpoint:
    details, interface = field["connectionDetails"], field["interface"].term().replace("_", "")
    if interface == "DIMSE":
        return _dimse(details, rules)
    if interface not in ("DICOMWEB", "FHIR"):
        raise field["interface"].wrong("It must be DICOMweb, DIMSE or FHIR.")
    address = details["uri"].address(rules.reading if is_input and interface == "DICOMWEB" else rules.other)
    if address.query:
        raise details["uri"].wrong("It must be the service's base URL, without a query.")
    kind = details["authType"].term() if details["authType"] else "NONE"
    if kind not in ("NONE", "BASIC", "BEARER") or (details["authID"] and not details["authType"]):
        raise details["authType"].wrong("It must be None, Basic or Bearer.")
    authorization = address.basic_authorization
    if kind != "NONE":
        authorization = f"{kind.title()} {details['authID'].text('[!-~]{1,16384}', 'ASCII without spaces')}"
    if authorization:
        secrets[field.path] = authorization
    name: Literal["DICOMweb", "FHIR"] = "FHIR" if interface == "FHIR" else "DICOMweb"
    return Endpoint(interface=name, uri=str(address).rstrip("/"), credential=field.path if authorization else "")


def _dimse(details: _Field, rules: Rules) -> Endpoint:
    title = details["aet"].text(r"[ -\[\]-~]{1,16}", "an AE title of up to 16 ASCII characters")
    known = rules.known_peers.get(title)
    if not known and not (details["hostname"] and details["port"]):
        raise details["port" if details["hostname"] else "hostname"].wrong(
            f"It is required, because {title} is not among this service's --known-ae."
        )
    host = (
        known.host
        if known and not details["hostname"]
        else details["hostname"].text(r"[A-Za-z0-9._:-]{1,253}", "a host")
    )
    port = known.port if known and not details["port"] else details["port"].whole(1, 65535)
    try:
        require_permitted(host)
        if rules.other.hosts and Peer(title, host, port) != known:
            rules.other.hosts.require(host, port)
    except UnapprovedStoreError as error:
        raise details["hostname"].wrong(str(error)) from error
    return Endpoint(interface="DIMSE", title=title, host=host, port=port)


def _parameters(field: _Field) -> Parameters:
    mpp, slide_mpp, overlap, icc, everything = (field[name] for name in _PARAMETERS)
    for key in field.value or ():
        if _folded(key) not in map(_folded, _PARAMETERS):  # ignoring it would change the vectors without a word
            raise InvalidRequestError(f"{field.path}.{key}", f"It is not known. Use {', '.join(_PARAMETERS)}.")
    try:
        target = colour.parse_target(icc.text() if icc else None)
    except ProfileError as error:
        raise icc.wrong(str(error)) from error
    if everything and not (
        isinstance(everything.value, bool | str) and str(everything.value).lower() in ("true", "false")
    ):
        raise everything.wrong("It must be true or false.")
    return Parameters(
        mpp=mpp.number(0.01, 1000) if mpp else 0.5,
        slide_mpp=slide_mpp.number(0.01, 1000) if slide_mpp else None,
        overlap=overlap.whole(0, 223) if overlap else 0,
        icc=target,
        all_patches=str(everything.value).lower() == "true",
    )
