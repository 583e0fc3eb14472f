"""From a job's selectors to its slides. Inputs are tried in the order given."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from dicom_io.address import Address
from dicom_io.errors import DicomError
from dicom_io.instance import MICROSCOPY_CLASSES
from pathology.slides.inputs import slides_among
from serving.inference.archives import Archive, matching_studies, microscopy_series
from serving.inference.errors import NotFoundError, most_telling
from serving.inference.fhir_studies import Study, find_studies
from serving.inference.links import Links
from serving.inference.records import Endpoint, FhirReference, Search, Selector, SlideTask, Target

T = TypeVar("T")


def from_first(inputs: Iterable[Endpoint], attempt: Callable[[Endpoint], T], absent: str) -> T:
    """What the first input that can gives."""
    errors: list[Exception] = [NotFoundError(absent)]
    for endpoint in inputs:
        try:
            return attempt(endpoint)
        except (DicomError, NotFoundError) as error:
            errors.append(error)
    raise most_telling(errors)


def find_slides(selector: Selector, inputs: list[Endpoint], links: Links, warnings: list[str]) -> list[SlideTask]:
    """Empty if what is selected exists and holds no slide."""

    def in_fhir(endpoint: Endpoint) -> list[SlideTask]:
        studies, slides, missing = find_studies(links.fhir(endpoint), selector), [], []
        for study in studies:
            target = selector if isinstance(selector, Target) else Target(study=study.uid)
            stores = [each for one in inputs for each in (_stores(study, one, inputs) if one is endpoint else [one])]
            try:
                slides += [each.model_copy(update={"subject": study.patient}) for each in in_archives(target, stores)]
            except NotFoundError:
                missing.append(f"Study {study.uid} is in none of the inputs' archives.")
        if len(missing) == len(studies):
            raise NotFoundError(" ".join(missing))
        warnings.extend(missing)
        return slides

    def in_archives(target: Target, endpoints: list[Endpoint]) -> list[SlideTask]:
        stores = [each for each in endpoints if each.interface != "FHIR"]
        return from_first(stores, lambda each: _tasks(_in_archive(links.archive(each), target), each, stores), "")

    def attempt(endpoint: Endpoint) -> list[SlideTask]:
        if endpoint.interface == "FHIR":
            return in_fhir(endpoint)
        if isinstance(selector, FhirReference):
            raise NotFoundError
        archive = links.archive(endpoint)
        targets = (
            [Target(study=uid) for uid in matching_studies(archive, selector)]
            if isinstance(selector, Search)
            else [selector]
        )
        found = [slide for target in targets for slide in _in_archive(archive, target)]
        if not found:  # the slides may be in a later input, with only the radiology here
            without_slides.extend(targets)
            raise NotFoundError
        return _tasks(found, endpoint, inputs)

    without_slides: list[Target] = []
    try:
        return from_first(inputs, attempt, f"No slide was found: {_named(selector)}.")
    except NotFoundError:
        if without_slides:
            return []
        raise


def merged(slides: Iterable[SlideTask]) -> list[SlideTask]:
    """Each slide once, with the frames that several selectors ask of one level together."""
    by_level: dict[tuple[str | None, ...], SlideTask] = {}
    for slide in slides:
        target = slide.target
        kept = by_level.setdefault((target.study, target.series, target.instance), slide)
        frames = tuple(sorted({*kept.target.frames, *target.frames})) if kept.target.frames and target.frames else ()
        kept.target = target.model_copy(update={"frames": frames})
    return list(by_level.values())


def _named(selector: Selector) -> str:
    """Without the patient's identifiers."""
    if isinstance(selector, Target):
        return f"no input has {selector.instance or selector.series or selector.study}"
    if isinstance(selector, Search):
        return f"no input has a study with exactly that {selector.keyword}"
    return f"the {selector.resource_type} is absent, or leads to no study that an input holds"


def _tasks(targets: list[Target], found_in: Endpoint, inputs: list[Endpoint]) -> list[SlideTask]:
    stores = [found_in, *(each for each in inputs if each != found_in and each.interface != "FHIR")]
    return [SlideTask(target=target, inputs=stores) for target in targets]


def _in_archive(archive: Archive, target: Target) -> list[Target]:
    if not target.series:
        if (uids := microscopy_series(archive, target.study)) is None:
            raise NotFoundError
        return [slide for uid in uids for slide in _in_archive(archive, Target(study=target.study, series=uid))]
    instances = archive.instances(target.study, target.series)
    if not target.instance:
        if not instances:
            raise NotFoundError
        return [target.model_copy(update={"instance": uid}) for uid in slides_among(instances)]
    if not (named := next((each for each in instances if each.uid == target.instance), None)):
        raise NotFoundError
    if named.text("SOPClassUID") not in MICROSCOPY_CLASSES or not slides_among([named]):
        return []
    # Any part of a concatenation names the one level.
    parts = [
        each.uid
        for each in instances
        if named.text("ConcatenationUID") and each.text("ConcatenationUID") == named.text("ConcatenationUID")
    ]
    return [target.model_copy(update={"instance": min(parts, default=named.uid)})]


def _stores(study: Study, fhir: Endpoint, inputs: list[Endpoint]) -> Iterator[Endpoint]:
    """A study's own stores. Each gets the credentials that the job gave for its origin, and no others."""
    for uri in study.stores:
        with contextlib.suppress(ValueError):
            address = Address.parse(uri)
            candidates = [*(each for each in inputs if each.interface == "DICOMweb"), fhir]
            credential = next(
                (each.credential for each in candidates if Address.parse(each.uri).origin == address.origin), ""
            )
            yield Endpoint(
                interface="DICOMweb", uri=str(address).partition("/studies/")[0].rstrip("/"), credential=credential
            )
