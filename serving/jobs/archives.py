"""A PACS as a job sees it, and one over DICOMweb."""

import contextlib
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from dicom_io.address import Address, DicomPath, is_uid
from dicom_io.cancellation import Cancellation
from dicom_io.errors import SeriesPathError
from dicom_io.http import StorePolicy
from dicom_io.instance import Instance, may_be_microscopy
from dicom_io.web import DicomWeb
from pathology.slides.options import SlideOptions
from pathology.sources.dicom_slide import dicom_slide
from pathology.sources.slide import Slide
from serving.jobs.records import Search, Target


class Fetched(Protocol):
    """A slide that is ready to be read, by this process or another."""

    def open(self, cancellation: Cancellation) -> AbstractContextManager[Slide]: ...


class Archive(Protocol):
    def studies(self, search: Search) -> list[Instance]:
        """At least those that match."""
        ...

    def study(self, study: str) -> list[Instance]:
        """Its PatientID and AccessionNumber, in a list of at most one."""
        ...

    def series(self, study: str) -> list[Instance]: ...

    def instances(self, study: str, series: str) -> list[Instance]:
        """With as much of their headers as can be had without their pixels."""
        ...

    def fetch(self, target: Target, instances: list[Instance], options: SlideOptions) -> Fetched: ...

    def store(self, file: Path) -> None: ...


def matching_studies(archive: Archive, search: Search) -> list[str]:
    """Archives match wildcards, lists and either case, so their answers are compared again, exactly."""
    found = [
        each.text("StudyInstanceUID") for each in archive.studies(search) if each.text(search.keyword) == search.value
    ]
    return sorted(set(filter(is_uid, found)))


def microscopy_series(archive: Archive, study: str) -> list[str] | None:
    """None if the archive lacks the study."""
    found = archive.series(study)
    return (
        sorted(set(filter(is_uid, (each.text("SeriesInstanceUID") for each in found if may_be_microscopy(each)))))
        if found
        else None
    )


def narrowest(value: str) -> str:
    """DICOM cannot escape these, but one wildcard for one character finds them and little else."""
    return re.sub(r"[*,\\]", "?", value)


@dataclass(frozen=True, repr=False)
class _WebSlide:
    policy: StorePolicy
    path: DicomPath
    authorization: str | None
    instances: list[Instance]
    named_uid: str | None

    @contextlib.contextmanager
    def open(self, cancellation: Cancellation) -> Iterator[Slide]:
        with contextlib.closing(DicomWeb(self.policy, cancellation)) as web:
            yield dicom_slide(web.reopen(self.path, self.authorization, self.instances), self.named_uid)


@dataclass(frozen=True)
class WebArchive:
    web: DicomWeb
    root: Address
    authorization: str | None

    def studies(self, search: Search) -> list[Instance]:
        """Orthanc 1.10 does not decode a query, so what needs escaping is also asked for with wildcards."""
        loose = re.sub(r"[^A-Za-z0-9.~_-]+", lambda run: "?" * len(run[0]) if run[0].isascii() else "*", search.value)
        spellings = dict.fromkeys([narrowest(search.value), loose])
        for value in spellings:
            found = self.web.search(self.root, "studies", {search.keyword: value}, self.authorization)
            if any(each.text(search.keyword) == search.value for each in found):  # not namesakes alone
                return found
        if search.value in spellings:
            return []
        # For a store without wildcards. One that has them may match much, so a page must do.
        return self.web.search(self.root, "studies", {search.keyword: search.value, "limit": "100"}, self.authorization)

    def study(self, study: str) -> list[Instance]:
        found = self.web.search(self.root, "studies", {"StudyInstanceUID": study}, self.authorization)
        return [each for each in found if each.text("StudyInstanceUID") == study]

    def series(self, study: str) -> list[Instance]:
        return self.web.search(self.root, f"studies/{study}/series", {}, self.authorization)

    def instances(self, study: str, series: str) -> list[Instance]:
        try:
            return list(self.web.open(DicomPath(self.root, study, series), self.authorization, fresh=True).instances)
        except SeriesPathError:
            self.web.require_root(self.root, self.authorization)
            return []

    def fetch(self, target: Target, instances: list[Instance], options: SlideOptions) -> Fetched:
        path = DicomPath(self.root, target.study, target.series)
        return _WebSlide(self.web.policy, path, self.authorization, instances, target.instance or target.region)

    def store(self, file: Path) -> None:
        self.web.store(self.root, file, self.authorization)
