"""Follows FHIR resources to the DICOM studies that they are about."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pathembed.dicom_io.errors import RefusedError
from pathembed.dicom_io.instance import MICROSCOPY_MODALITIES
from pathembed.dicom_io.uids import is_uid
from pathembed.serving.jobs.fhir.client import FhirServer, Resource, escaped
from pathembed.serving.jobs.records import FhirReference, Search, Selector, Target

_LINKS = {  # the elements that lead toward an ImagingStudy
    "DiagnosticReport": ("imagingStudy", "result"),
    "Observation": ("derivedFrom", "partOf", "focus", "hasMember"),
}
_LED_TO = ("ImagingStudy", "Observation", "DiagnosticReport")
_IDENTIFIER_TYPES = {"PatientID": {"MR", "PI", "PT"}, "AccessionNumber": {"ACSN"}}  # of HL7 table 0203
_MAX_RESOURCES = 2000


@dataclass(frozen=True)
class Study:
    uid: str | None  # None for one that is linked to and cannot be identified
    patient: str  # its URL
    may_be_microscopy: bool
    stores: list[str]  # DICOMweb roots, from its endpoints


def find_studies(server: FhirServer, selector: Selector) -> list[Study]:
    try:
        studies = {_study_uid(each): each for each in _imaging_studies(server, selector)}
        return [
            Study(uid, _patient(server, each), _may_be_microscopy(each), list(_stores(server, each)))
            for uid, each in studies.items()
            if not isinstance(selector, Target) or uid == selector.study
        ]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise RefusedError(f"{server.base} sent a resource that is not valid FHIR R4.") from error


def _imaging_studies(server: FhirServer, selector: Selector) -> Iterator[Resource]:
    if isinstance(selector, Target):
        yield from server.search("ImagingStudy", {"identifier": f"urn:dicom:uid|urn:oid:{selector.study}"})
    elif isinstance(selector, FhirReference):
        yield from _follow(server, server.read(f"{selector.resource_type}/{selector.id}"), set(), is_selected=True)
    else:
        for kind in ("Patient",) if selector.keyword == "PatientID" else ("ImagingStudy", "ServiceRequest"):
            for each in server.search(kind, {"identifier": escaped(selector.value)}):
                if any(_is_the(selector, identifier) for identifier in each.get("identifier", ())):
                    yield from _follow(server, each, set())


def _is_the(search: Search, identifier: Resource) -> bool:
    """An insurance or placer number may have the same digits."""
    types = {coding.get("code") for coding in identifier.get("type", {}).get("coding", ())}
    return identifier.get("value") == search.value and (not types or bool(types & _IDENTIFIER_TYPES[search.keyword]))


def _follow(
    server: FhirServer, resource: Resource | None, seen: set[str], is_selected: bool = False
) -> Iterator[Resource]:
    if not resource or (own := f"{resource['resourceType']}/{resource.get('id')}") in seen:
        return
    seen.add(own)
    if len(seen) > _MAX_RESOURCES:
        raise RefusedError(f"More than {_MAX_RESOURCES} resources are linked at {server.base}. Select an ImagingStudy.")
    kind = resource["resourceType"]
    if kind == "ImagingStudy":
        yield resource
    elif kind == "Patient":
        yield from _referring(server, "ImagingStudy", "patient", "subject", own)
    elif kind == "ServiceRequest":
        yield from _referring(server, "ImagingStudy", "basedon", "basedOn", own)
        for report in _referring(server, "DiagnosticReport", "based-on", "basedOn", own):
            yield from _follow(server, report, seen)
    else:
        linked: list[Resource] = []
        for element in _LINKS.get(kind, ()):
            for link in resource.get(element, ()):
                target = _resolve(server, resource, link, _LED_TO)
                linked += _follow(server, target, seen)
                if not target and (
                    element == "imagingStudy" or "ImagingStudy" in f"{link.get('type')} {link.get('reference')}"
                ):
                    linked.append({"resourceType": "ImagingStudy", "identifier": [link.get("identifier", {})]})
        yield from linked
        # One that names no study is about those of its order.
        for order in resource.get("basedOn", ()) if is_selected and not linked else ():
            yield from _follow(server, _resolve(server, resource, order, ("ServiceRequest",)), seen)


def _patient(server: FhirServer, study: Resource) -> str:
    return server.url_of(study.get("subject", {}).get("reference", "")) or ""


def _may_be_microscopy(study: Resource) -> bool:
    modalities = [*study.get("modality", ()), *(series.get("modality", {}) for series in study.get("series", ()))]
    return not modalities or any(each.get("code", "") in MICROSCOPY_MODALITIES for each in modalities)


def _referring(server: FhirServer, kind: str, parameter: str, element: str, reference: str) -> Iterator[Resource]:
    """A server may ignore a parameter that it does not know and answer with everything, so each is checked."""
    for each in server.search(kind, {parameter: reference}):
        connections = each.get(element, [])
        targets = [
            link.get("reference", "").partition("/_history")[0]
            for link in (connections if isinstance(connections, list) else [connections])
        ]
        if any(target == reference or target.endswith(f"/{reference}") for target in targets):
            yield each


def _resolve(server: FhirServer, holder: Resource, link: Any, kinds: tuple[str, ...]) -> Resource | None:
    reference = link.get("reference", "")
    if reference.startswith("#"):
        contained = (each for each in holder.get("contained", ()) if each.get("id") == reference[1:])
        return next((each for each in contained if each["resourceType"] in kinds), None)
    return server.read(reference) if any(f"/{kind}/" in f"/{reference}" for kind in kinds) else None


def _study_uid(study: Resource) -> str | None:
    identifiers = sorted(study.get("identifier", ()), key=lambda each: each.get("system") != "urn:dicom:uid")
    for each in identifiers:
        value = each.get("value", "")
        if (each.get("system") == "urn:dicom:uid" or value.startswith("urn:oid:")) and is_uid(
            value.removeprefix("urn:oid:")
        ):
            return str(value.removeprefix("urn:oid:"))
    return None


def _stores(server: FhirServer, study: Resource) -> Iterator[str]:
    connections = [link for holder in (study, *study.get("series", ())) for link in holder.get("endpoint", ())]
    for link in {each.get("reference"): each for each in connections}.values():
        endpoint = _resolve(server, study, link, ("Endpoint",)) or {}
        if endpoint.get("connectionType", {}).get("code") == "dicom-wado-rs":
            yield str(endpoint["address"])
