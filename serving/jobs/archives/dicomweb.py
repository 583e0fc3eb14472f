"""A PACS over DICOMweb."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pathembed.dicom_io.errors import SeriesPathError
from pathembed.dicom_io.instance import Instance
from pathembed.dicom_io.pyramid import region_uids
from pathembed.dicom_io.web.client import DicomWeb
from pathembed.dicom_io.web.paths import DicomPath
from pathembed.net.address import Address
from pathembed.net.cancellation import Cancellation
from pathembed.net.policy import StorePolicy
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.sources.dicom.slide import dicom_slide
from pathembed.pathology.sources.slide import Slide
from pathembed.serving.jobs.archives.interface import Fetched, narrowest
from pathembed.serving.jobs.records import Search, Target


@dataclass(frozen=True, repr=False)
class _WebSlide:
    policy: StorePolicy
    path: DicomPath
    authorization: str | None
    instances: list[Instance]
    named_uid: str | None

    @property
    def other_regions(self) -> list[str]:
        return region_uids(self.instances)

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
