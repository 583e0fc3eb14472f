"""A PACS over DIMSE, from which only the levels that are needed are fetched."""

import contextlib
import hashlib
from dataclasses import dataclass
from pathlib import Path

from pathembed.dicom_io.dimse.client import Dimse
from pathembed.dicom_io.dimse.receiver import Spool, StoragePort
from pathembed.dicom_io.errors import RefusedError
from pathembed.dicom_io.files import FileSeries, read_instance
from pathembed.dicom_io.instance import MICROSCOPY_CLASSES, Instance, may_be_microscopy
from pathembed.dicom_io.pyramid import region_uids
from pathembed.net.cancellation import Cancellation
from pathembed.net.errors import StoreError, StoreTimeoutError
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.sources.dicom.slide import dicom_slide
from pathembed.pathology.sources.slide import Slide
from pathembed.serving.jobs.archives.interface import Fetched, narrowest
from pathembed.serving.jobs.archives.needed_levels import PLACE_KEYS, can_leave, coarsest_first, with_unfetched_base
from pathembed.serving.jobs.records import Search, Target

_INSTANCE_KEYS = (
    *("SOPInstanceUID", "SOPClassUID", "ImageType", "ConcatenationUID", "NumberOfFrames", "Rows", "Columns"),
    *("TotalPixelMatrixColumns", "TotalPixelMatrixRows", "ImagedVolumeWidth", "PyramidUID", *PLACE_KEYS),
)


@dataclass(frozen=True)
class _SpooledSlide:
    paths: list[Path]
    named_uid: str | None
    unfetched_base: Instance | None  # the finest level, in whose pixels coordinates are given
    other_regions: list[str]

    def open(self, cancellation: Cancellation) -> contextlib.AbstractContextManager[Slide]:
        slide = dicom_slide(FileSeries(self.paths), self.named_uid)
        return contextlib.nullcontext(with_unfetched_base(slide, self.unfetched_base) if self.unfetched_base else slide)


@dataclass(frozen=True)
class DimseArchive:
    dimse: Dimse
    port: StoragePort | None
    spool_folder: Path
    quota: int

    def studies(self, search: Search) -> list[Instance]:
        return self.dimse.find("STUDY", {search.keyword: narrowest(search.value), "StudyInstanceUID": ""})

    def study(self, study: str) -> list[Instance]:
        return self.dimse.find("STUDY", {"StudyInstanceUID": study, "PatientID": "", "AccessionNumber": ""})

    def series(self, study: str) -> list[Instance]:
        return self.dimse.find("SERIES", {"StudyInstanceUID": study, "SeriesInstanceUID": "", "Modality": ""})

    def instances(self, study: str, series: str) -> list[Instance]:
        keys = {"StudyInstanceUID": study, "SeriesInstanceUID": series}
        found = self.dimse.find("IMAGE", keys | dict.fromkeys(_INSTANCE_KEYS, ""))
        if unknown := [each for each in found if not each.text("SOPClassUID")]:  # an optional key
            is_slide = any(
                each.text("SeriesInstanceUID") == series and may_be_microscopy(each) for each in self.series(study)
            )
            for each in unknown if is_slide else ():
                each.dataset.SOPClassUID = MICROSCOPY_CLASSES[0]
        return found

    def fetch(self, target: Target, instances: list[Instance], options: SlideOptions) -> Fetched:
        """Fetches levels from the coarsest up, and stops at the one that the patches come from."""
        folder = self.spool_folder / hashlib.sha256(f"{target.series}".encode()).hexdigest()[:16]
        spool, headers = Spool(folder, target.series or "", self.quota), dict[Path, Instance]()
        photograph = next(
            (each.uid for each in instances if each.uid == target.instance and not each.is_whole_slide), None
        )
        levels = coarsest_first(
            [each for each in instances if each.uid == photograph or (not photograph and each.is_pyramid_level)]
        )
        named = target.instance or target.region
        for count, parts in enumerate(levels, 1):
            level = {(path := self._retrieve(target, part.uid, spool)): read_instance(path) for part in parts}
            smaller, unfetched = list(headers.values()), [each for finer in levels[count:] for each in finer]
            headers |= level
            if unfetched and can_leave(unfetched, list(level.values()), smaller, target, options):
                return _SpooledSlide(list(headers), named, min(levels[-1], key=lambda each: each.uid), [])
        return _SpooledSlide(list(headers), named, None, region_uids(list(headers.values())))

    def store(self, file: Path) -> None:
        self.dimse.store(file)

    def _retrieve(self, target: Target, uid: str, spool: Spool) -> Path:
        keys = {"StudyInstanceUID": target.study, "SeriesInstanceUID": target.series or "", "SOPInstanceUID": uid}
        path, spool.expected = spool.path(uid), uid
        failure: RefusedError | StoreError = RefusedError(f"{self.dimse.peer} did not send instance {uid} by C-GET.")
        if not path.exists():
            try:
                self.dimse.get(keys, spool)
            except (RefusedError, StoreError) as error:
                failure = error
        if path.exists():
            return path
        if not self.port and isinstance(failure, StoreTimeoutError):
            raise failure
        if not self.port:
            raise type(failure)(f"{failure} To use C-MOVE instead, start the service with --storage-port.")
        with self.port.delivering_to(spool):
            self.dimse.move(keys, spool)
        if not path.exists():
            raise RefusedError(
                f"{self.dimse.peer} did not deliver instance {uid}. Check its entry for {self.dimse.own_title}."
            )
        return path
