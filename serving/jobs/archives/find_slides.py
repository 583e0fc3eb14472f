"""From a job's selectors to its slides. Inputs are tried in the order given."""

import contextlib
from collections.abc import Callable, Iterable, Iterator

from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.instance import MICROSCOPY_CLASSES
from pathembed.dicom_io.pyramid import is_slide_image, region_uids
from pathembed.net.address import Address
from pathembed.net.errors import NetError
from pathembed.pathology.sources.dicom.slide import slides_among
from pathembed.serving.jobs.archives.connections import Connections
from pathembed.serving.jobs.archives.interface import Archive, matching_studies, microscopy_series
from pathembed.serving.jobs.errors import NotFoundError, is_absence, most_telling
from pathembed.serving.jobs.fhir.studies import Study, find_studies
from pathembed.serving.jobs.records import Endpoint, FhirReference, Search, Selector, SlideTask, Target


def from_first[T](inputs: Iterable[Endpoint], attempt: Callable[[Endpoint], T], absent: str, warnings: list[str]) -> T:
    """What the first input that can gives. Those that failed before it become warnings."""
    errors: list[Exception] = [NotFoundError(absent)]
    for endpoint in inputs:
        try:
            result = attempt(endpoint)
        except (DicomError, NetError, NotFoundError) as error:
            errors.append(error)
        else:
            warnings += [f"An input was passed over. {error}" for error in errors if not is_absence(error)]
            return result
    raise most_telling(errors)


class SlideFinder:
    """For one selector."""

    def __init__(
        self, selector: Selector, inputs: list[Endpoint], connections: Connections, warnings: list[str]
    ) -> None:
        self._selector, self._inputs, self._connections, self._warnings = selector, inputs, connections, warnings
        self._exists = False
        self.missing: list[str] = []  # studies that the selector leads to, and that cannot be had

    def slides(self) -> list[SlideTask]:
        """Empty if what is selected exists and holds no slide."""
        try:
            absent = f"No slide was found: {_named(self._selector)}."
            return from_first(self._inputs, self._in_input, absent, self._warnings)
        except NotFoundError:
            if not self._exists:
                raise
        self._warnings.append("One selector gave no slide: what it names is a label, an overview or not microscopy.")
        return []

    def _in_input(self, endpoint: Endpoint) -> list[SlideTask]:
        if endpoint.interface == "FHIR":
            return self._through_fhir(endpoint)
        if isinstance(selector := self._selector, FhirReference):
            raise NotFoundError
        archive = self._connections.archive(endpoint)
        targets = (
            [Target(study=uid) for uid in matching_studies(archive, selector)]
            if isinstance(selector, Search)
            else [selector]
        )
        found = [slide for target in targets for slide in _in_archive(archive, target)]
        if not found:  # the slides may be in a later input, with only the radiology here
            self._exists |= bool(targets)
            raise NotFoundError
        return _tasks(found, endpoint, self._inputs)

    def _through_fhir(self, endpoint: Endpoint) -> list[SlideTask]:
        selector, slides, missing = self._selector, [], []
        studies = find_studies(self._connections.fhir(endpoint), selector)
        for study in studies:
            try:
                slides += self._of_study(study, endpoint)
            except NotFoundError:
                missing.append(study)
        if len(missing) == len(studies):
            raise NotFoundError
        # A patient has studies of all kinds in all places; a report or an order is about each of its own.
        is_patient = (
            getattr(selector, "keyword", None) == "PatientID" or getattr(selector, "resource_type", None) == "Patient"
        )
        for study in [each for each in missing if each.may_be_microscopy]:
            problem = (
                f"Study {study.uid} is in no input's archive."
                if study.uid
                else "A linked ImagingStudy is absent or has no UID."
            )
            (self._warnings if is_patient else self.missing).append(problem)
        return slides

    def _of_study(self, study: Study, fhir: Endpoint) -> list[SlideTask]:
        if not study.uid:
            raise NotFoundError
        selector, inputs = self._selector, self._inputs
        target = selector if isinstance(selector, Target) else Target(study=study.uid)
        stores = [each for one in inputs for each in (_stores(study, one, inputs) if one is fhir else [one])]
        stores = [each for each in stores if each.interface != "FHIR"]

        def attempt(store: Endpoint) -> list[SlideTask]:
            archive = self._connections.archive(store)
            if isinstance(selector, Search) and any(
                each.text(selector.keyword) not in ("", selector.value) for each in archive.study(target.study)
            ):
                self._warnings.append(f"Study {study.uid} was passed over: in DICOM it has another {selector.keyword}.")
                return []
            return _tasks(_in_archive(archive, target), store, stores)

        return [
            each.model_copy(update={"subject": study.patient})
            for each in from_first(stores, attempt, "", self._warnings)
        ]


def merged(slides: Iterable[SlideTask]) -> list[SlideTask]:
    """Each slide once, with the frames that several selectors ask of one level together."""
    by_level: dict[object, SlideTask] = {}
    for slide in slides:
        target = slide.target
        kept = by_level.setdefault(
            (target.study, target.series, target.instance, target.region, bool(target.frames)), slide
        )
        kept.target = target.model_copy(update={"frames": tuple(sorted({*kept.target.frames, *target.frames}))})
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
        return [slide for uid in uids for slide in _in_listed_series(archive, Target(study=target.study, series=uid))]
    instances = archive.instances(target.study, target.series)
    if not target.instance:
        if not instances:
            raise NotFoundError
        regions = region_uids(instances)
        return [
            target.model_copy(update={"region" if uid in regions else "instance": uid})
            for uid in slides_among(instances)
        ]
    if not (named := next((each for each in instances if each.uid == target.instance), None)):
        raise NotFoundError
    if named.text("SOPClassUID") not in MICROSCOPY_CLASSES or not is_slide_image(named):
        return []
    # Any part of a concatenation names the one level.
    parts = [
        each.uid
        for each in instances
        if named.text("ConcatenationUID") and each.text("ConcatenationUID") == named.text("ConcatenationUID")
    ]
    return [target.model_copy(update={"instance": min(parts, default=named.uid)})]


def _in_listed_series(archive: Archive, series: Target) -> list[Target]:
    """One that cannot be looked into is taken for a slide, to be tried again and if need be to fail alone."""
    try:
        return _in_archive(archive, series)
    except DicomError, NetError, NotFoundError:
        return [series]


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
