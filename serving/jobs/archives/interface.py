"""What a job needs of a PACS, over either protocol."""

import re
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from pathembed.dicom_io.instance import Instance, may_be_microscopy
from pathembed.dicom_io.uids import is_uid
from pathembed.net.cancellation import Cancellation
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.sources.slide import Slide
from pathembed.serving.jobs.records import Search, Target


class Fetched(Protocol):
    """A slide that is ready to be read, by this process or another."""

    @property
    def other_regions(self) -> list[str]:
        """The finest level of each of its series' scan regions but the widest."""
        ...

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
