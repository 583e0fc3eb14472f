"""Reads an inference request in any of the spellings that the draft and MONAI Deploy use."""

from collections.abc import Iterator
from typing import Any

from pathembed.dicom_io.dimse.client import Peer
from pathembed.net.errors import UnapprovedStoreError
from pathembed.pathology import colour
from pathembed.pathology.errors import ProfileError
from pathembed.pathology.slides.options import SIDES, SlideOptions
from pathembed.serving.jobs.errors import InvalidRequestError
from pathembed.serving.jobs.records import (
    RESPONSE_URI,
    Endpoint,
    FhirReference,
    Interface,
    JobRequest,
    Parameters,
    Search,
    Selector,
    Target,
)
from pathembed.serving.jobs.request.allowed_hosts import AllowedHosts
from pathembed.serving.jobs.request.json_fields import Field, folded

_FHIR_TYPES = {
    name.upper(): name for name in ("ImagingStudy", "DiagnosticReport", "Observation", "ServiceRequest", "Patient")
}
_HTTP_INTERFACES: dict[str, Interface] = {"DICOMWEB": "DICOMweb", "FHIR": "FHIR", "APPLICATION": "Application"}
_PARAMETERS = ("mpp", "slideMpp", "defaultMpp", "overlap", "icc", "all", "minTissue", "keepInk", "patchSize", "patchUm")


def parse_request(
    document: Any,
    rules: AllowedHosts,
    own_url: str = "",
    defaults: Parameters | None = None,
    input_size: int | None = None,
) -> tuple[JobRequest, dict[str, str]]:
    """The request, and apart from it its secrets. `defaults` has the scale and colour target, where it names none.

    The encoder's input size is None until it has loaded.
    """
    body, secrets = Field(document), dict[str, str]()
    transaction_id = body["transactionId"].text()
    selectors = list(dict.fromkeys(_selectors(body["inputMetadata"])))
    given = [each for each in body["inputResources"].items(required=True) if each["interface"].term() != "ALGORITHM"]
    inputs = [_endpoint(each, rules, secrets, is_input=True) for each in given]
    given = body["outputEndpoints", "outputEndpoint", "outputResources"].items(required=True)
    outputs = [_endpoint(each, rules, secrets, is_input=False) for each in given]
    if not inputs:
        raise body["inputResources"].wrong(
            "It has no source of data. Add a DICOMweb, DIMSE, FHIR or Application entry."
        )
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
        parameters=_parameters(body["parameters"], defaults or Parameters(), input_size),
        own_url=own_url,
    )
    return request, secrets


def _selectors(metadata: Field) -> Iterator[Selector]:
    for holder in metadata.items(required=True):
        nested = [*holder["details"].items(), *holder["inputs"].items()]
        for each in [holder, *nested] if holder["type"] or not nested else nested:
            yield from _selector(each)


def _selector(field: Field) -> Iterator[Selector]:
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


def _targets(study: Field) -> Iterator[Target]:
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


def _endpoint(field: Field, rules: AllowedHosts, secrets: dict[str, str], is_input: bool) -> Endpoint:
    details, interface = field["connectionDetails"], field["interface"].term().replace("_", "")
    if interface == "DIMSE":
        return _dimse(details, rules)
    if not (name := _HTTP_INTERFACES.get(interface)):
        raise field["interface"].wrong("It must be DICOMweb, DIMSE, FHIR or Application.")
    name = "DICOMweb" if is_input and name == "Application" else name  # an Application offers its data that way
    address = details["uri"].address(rules.reading if is_input and name == "DICOMweb" else rules.other)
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
    return Endpoint(interface=name, uri=str(address).rstrip("/"), credential=field.path if authorization else "")


def _dimse(details: Field, rules: AllowedHosts) -> Endpoint:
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
        rules.require_allowed(Peer(title, host, port))
    except UnapprovedStoreError as error:
        raise details["hostname"].wrong(str(error)) from error
    return Endpoint(interface="DIMSE", title=title, host=host, port=port)


def _parameters(field: Field, defaults: Parameters, input_size: int | None) -> Parameters:
    mpp, slide_mpp, default_mpp, overlap, icc, everything, min_tissue, keep_ink, patch_size, patch_um = (
        field[name] for name in _PARAMETERS
    )
    for key in field.value or ():
        if folded(key) not in map(folded, _PARAMETERS):  # ignoring it would change the vectors without a word
            raise InvalidRequestError(f"{field.path}.{key}", f"It is not known. Use {', '.join(_PARAMETERS)}.")
    try:
        target = colour.parse_target(icc.text() if icc else defaults.icc)
    except ProfileError as error:
        raise icc.wrong(str(error)) from error
    side = patch_size.whole(SIDES[0], SIDES[-1]) if patch_size else None
    if patch_um and (side or (mpp and mpp.number(0.01, 1000) != SlideOptions.mpp)):
        raise patch_um.wrong("It takes the place of mpp and patchSize. Leave those out.")
    if patch_um or (defaults.patch_um and (mpp or side)):  # one way of naming a scale excludes the other
        defaults = Parameters()
    side = side or defaults.patch_size
    return Parameters(
        patch_size=side,
        patch_um=patch_um.number(1, 100_000) if patch_um else defaults.patch_um,
        mpp=mpp.number(0.01, 1000) if mpp else defaults.mpp,
        slide_mpp=slide_mpp.number(0.01, 1000) if slide_mpp else None,
        overlap=overlap.whole(0, (side or input_size or SIDES[-1]) - 1) if overlap else SlideOptions.overlap,
        icc=target,
        all_patches=_is_true(everything),
        default_mpp=default_mpp.number(0.01, 1000) if default_mpp else None,
        min_tissue=min_tissue.number(0, 1) if min_tissue else None,
        keep_ink=_is_true(keep_ink),
    )


def _is_true(field: Field) -> bool:
    if field and not (isinstance(field.value, bool | str) and str(field.value).lower() in ("true", "false")):
        raise field.wrong("It must be true or false.")
    return str(field.value).lower() == "true"
