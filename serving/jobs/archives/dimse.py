"""A PACS over DIMSE, from which only the levels that are needed are fetched."""

import contextlib
import copy
import dataclasses
import hashlib
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from pydicom.valuerep import format_number_as_ds

from pathembed.dicom_io.dimse.client import Dimse
from pathembed.dicom_io.dimse.receiver import Spool, StoragePort
from pathembed.dicom_io.errors import DicomError, RefusedError
from pathembed.dicom_io.files import FileSeries, read_instance
from pathembed.dicom_io.instance import MICROSCOPY_CLASSES, Instance, first_item, may_be_microscopy
from pathembed.net.cancellation import Cancellation
from pathembed.net.errors import StoreError, StoreTimeoutError
from pathembed.pathology.slides.grid import CLOSE_ENOUGH, is_plausible
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.sources.dicom.slide import dicom_slide
from pathembed.pathology.sources.slide import Slide
from pathembed.serving.jobs.archives.interface import Fetched, narrowest
from pathembed.serving.jobs.records import Search, Target

_INSTANCE_KEYS = (
    *("SOPInstanceUID", "SOPClassUID", "ImageType", "ConcatenationUID", "NumberOfFrames", "Rows", "Columns"),
    *("TotalPixelMatrixColumns", "TotalPixelMatrixRows", "ImagedVolumeWidth"),
)


@dataclass(frozen=True)
class _SpooledSlide:
    paths: list[Path]
    named_uid: str | None
    unfetched_base: Instance | None  # the finest level, in whose pixels coordinates are given

    def open(self, cancellation: Cancellation) -> contextlib.AbstractContextManager[Slide]:
        slide = dicom_slide(FileSeries(self.paths), self.named_uid)
        return contextlib.nullcontext(_under(self.unfetched_base, slide) if self.unfetched_base else slide)


def _under(base: Instance, slide: Slide) -> Slide:
    if not slide.header:
        return slide
    width, height = base.number("TotalPixelMatrixColumns"), base.number("TotalPixelMatrixRows")
    if not width or not height:
        warning = (
            f"The archive does not tell the finest level's size, so coordinates are in instance {slide.header.uid}."
        )
        return dataclasses.replace(slide, warnings=[*slide.warnings, warning])
    header = copy.deepcopy(slide.header.dataset)
    header.SOPInstanceUID, header.TotalPixelMatrixColumns, header.TotalPixelMatrixRows = base.uid, width, height
    if spacing := slide.header.spacing:  # by which a Segmentation is placed
        across, down = spacing[0] * slide.size[0] / width, spacing[1] * slide.size[1] / height
        measures = first_item(header, "SharedFunctionalGroupsSequence", "PixelMeasuresSequence")
        (measures or header).PixelSpacing = [format_number_as_ds(down), format_number_as_ds(across)]
    return slide.under((width, height), Instance(header))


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
        spool, paths = Spool(folder, target.series or "", self.quota), []
        photograph = next(
            (each.uid for each in instances if each.uid == target.instance and not each.is_whole_slide), None
        )
        levels = _coarsest_first(
            [each for each in instances if each.uid == photograph or (not photograph and each.is_pyramid_level)]
        )
        for parts in levels:
            paths += [self._retrieve(target, part.uid, spool) for part in parts]
            headers = [read_instance(path) for path in paths]
            coarser, fetched, finest = headers[: -len(parts)], headers[-len(parts) :], levels[-1][0]
            if _suffices(fetched, finest, target, options) and _shows_the_same_area(fetched[0], finest, coarser):
                break
        base = min(levels[-1], key=lambda each: each.uid) if levels and parts is not levels[-1] else None
        return _SpooledSlide(paths, target.instance, base)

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


def _coarsest_first(instances: list[Instance]) -> list[list[Instance]]:
    """The parts of each level. Where the archive tells too little to order them, all are one group."""
    levels = defaultdict(list)
    for each in instances:
        levels[each.text("ConcatenationUID") or each.uid].append(each)
    if all(each.text("TotalPixelMatrixColumns") for each in instances):
        by_width = defaultdict(list)
        for each in instances:
            by_width[each.size("TotalPixelMatrixColumns")].append(each)
        return [by_width[width] for width in sorted(by_width)]
    with contextlib.suppress(DicomError):
        return sorted(levels.values(), key=lambda parts: sum(each.size("NumberOfFrames") for each in parts))
    return [instances]


def _suffices(parts: list[Instance], finest: Instance, target: Target, options: SlideOptions) -> bool:
    head = parts[0]
    if not head.is_pyramid_level or (head.text("ConcatenationUID") and not finest.text("TotalPixelMatrixColumns")):
        return False  # a label, or a part whose fellows the archive did not point out
    if target.instance:
        return any(each.uid == target.instance for each in parts)
    if options.slide_mpp:
        width = finest.number("TotalPixelMatrixColumns")
        mpp = (options.slide_mpp * width / head.size("TotalPixelMatrixColumns"),) * 2 if width else None
    else:
        mpp = head.spacing and (head.spacing[0] * 1000, head.spacing[1] * 1000)
    return bool(
        mpp and is_plausible(mpp) and max(mpp) <= options.wanted_mpp * (1 if options.patch_um else 1 + CLOSE_ENOUGH)
    )


def _shows_the_same_area(level: Instance, finest: Instance, coarser: list[Instance]) -> bool:
    """Whether a level and its spacing can be believed without the finest one, whose header is not at hand."""

    def millimetres(each: Instance) -> float:
        return each.size("TotalPixelMatrixColumns") * each.spacing[0] if each.is_pyramid_level and each.spacing else 0

    width, height = finest.number("TotalPixelMatrixColumns"), finest.number("TotalPixelMatrixRows")
    own = level.size("TotalPixelMatrixColumns"), level.size("TotalPixelMatrixRows")
    if width and height and abs(own[0] / own[1] * height / width - 1) > 0.01 + 2 / min(own):
        return False
    witnesses = [millimetres(each) for each in coarser]
    with contextlib.suppress(ValueError):
        witnesses = [float(finest.text("ImagedVolumeWidth"))]
    return any(each > 0 and abs(millimetres(level) / each - 1) <= CLOSE_ENOUGH for each in witnesses)
