"""One task: take the host's slides, embed them as `pathembed embed` does, and offer the results."""

import contextlib
import functools
import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from pathembed.dicom_io.codecs.syntaxes import DECODABLE_SYNTAXES
from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.files import FileSeries, is_dicom, read_instance
from pathembed.dicom_io.instance import MICROSCOPY_CLASSES, MICROSCOPY_MODALITIES
from pathembed.dicom_io.objects.annotations import with_new_uids
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import Encoder
from pathembed.model.errors import AbandonedError, ModelError
from pathembed.net.errors import NetError
from pathembed.pathology.digest import digest
from pathembed.pathology.errors import PathologyError
from pathembed.pathology.slides.embed_slide import Embedded, Target, embed_input
from pathembed.pathology.slides.inputs.opening import series_fingerprint
from pathembed.pathology.slides.inputs.reference import file_name
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.slides.slide_input import SlideInput
from pathembed.pathology.sources.dicom.slide import dicom_slide, slides_among
from pathembed.serving.hosted import data_transfer
from pathembed.serving.hosted.host_client import Host, HostError, Locator, Status
from pathembed.serving.hosted.lifecycle import Lifecycle
from pathembed.serving.hosted.outputs import Offers, Result
from pathembed.serving.hosted.soap import OUR_FAULT, Node
from pathembed.serving.hosted.work_folder import Scratch

log = logging.getLogger(__name__)


_SECONDS_BETWEEN_REPORTS = 1
_SECONDS_TO_STOP = 5  # a read that has stalled is left behind


class Task:
    def __init__(self, host: Host, lifecycle: Lifecycle, encoder: Encoder, options: SlideOptions) -> None:
        self._host, self._lifecycle, self._encoder, self._options = host, lifecycle, encoder, options
        self._number, self.offers = lifecycle.task_number, Offers()
        self._wanted: dict[str, None] = {}
        self._has_all, self._locators, self._uids = threading.Event(), list[Locator](), set[str]()
        self._scratch: Scratch | None = None
        self._thread = threading.Thread(target=self._run, name="task", daemon=True)
        self._thread.start()

    def take(self, descriptors: Iterable[Node], is_last: bool) -> bool:
        """Nothing is read before the last part: it may bring a finer level."""
        if self._has_all.is_set():
            return False
        self._wanted |= {each["DescriptorUuid"].text: None for each in descriptors if _may_be_slide(each)}
        if is_last:
            self._has_all.set()
        return True

    def wind_up(self) -> None:
        """Once its lifecycle says that it is over."""
        self._thread.join(_SECONDS_TO_STOP)
        self._release()
        self.erase()

    def erase(self) -> None:
        if self._scratch:
            self._scratch.erase()

    def _run(self) -> None:
        try:
            while not self._has_all.wait(0.1):
                self._lifecycle.await_running(self._number)
            self._scratch = Scratch()
            slides = list(_slides_in(self._fetch_all(folder := self._scratch.folder)))
            ask = functools.partial(self._output_location, folder)
            location = data_transfer.require_usable(ask())  # before the work that would be lost
            embedded = self._embed_all(slides, folder)
            self._release()
            results = [self._with_hosts_uids(each, folder) for each in embedded]
            files = [file for each in results for file in each.files]
            places = data_transfer.place(files, location, ask, lambda: self._lifecycle.await_running(self._number))
            self._call(functools.partial(self._host.notify_data_available, self.offers.add(results, places)))
            self._lifecycle.complete(self._number)
        except AbandonedError:
            self.erase()
        except (HostError, DicomError, NetError, PathologyError, ModelError, OSError) as error:
            self._lifecycle.fail(self._number, str(error))
        except Exception:
            log.exception("The task failed through a fault of pathembed")
            self._lifecycle.fail(self._number, OUR_FAULT)

    def _call[T](self, method: Callable[[], T]) -> T:
        with self._lifecycle.calling_host(self._number):
            return method()

    def _output_location(self, folder: Path) -> str:
        """CommonTK names none, and reads any file that a locator names."""
        return self._call(self._host.get_output_location) or f"{folder.absolute()}/results/"

    def _fetch_all(self, folder: Path) -> list[Path]:
        """Any object that is missing fails the task: it may be the level that the patches belong in."""

        def check() -> None:
            if self._lifecycle.is_over(self._number):
                raise AbandonedError

        if not self._wanted:
            raise HostError("The host offered no DICOM microscopy image.")
        with self._lifecycle.calling_host(self._number):
            locators = self._locators = self._host.get_data(list(self._wanted), DECODABLE_SYNTAXES)
        if (given := len({each.source.lower() or each for each in locators})) < len(self._wanted):
            raise HostError(f"The host's getData gave {given} of the {len(self._wanted)} objects that were asked for.")
        paths = []
        for index, locator in enumerate(locators):
            self._lifecycle.await_running(self._number)
            paths.append(path := data_transfer.fetch(locator, folder / f"input-{index}.dcm", check))
            if not is_dicom(path) or not read_instance(path).text("SeriesInstanceUID"):
                raise HostError(f"The host's object {locator.source} is not a whole DICOM file. Check its offset.")
        return paths

    def _embed_all(self, slides: list[SlideInput], folder: Path) -> list[Embedded]:
        embedded, problems = [], []
        for number, slide in enumerate(slides, 1):
            name = f"Slide {number} of {len(slides)}"
            try:
                embedded.append(self._embed(slide, folder / f"slide-{number}", name))
            except AbandonedError, ModelError, OSError:
                raise
            except Exception as error:
                if not (is_known := isinstance(error, DicomError | NetError | PathologyError)):
                    log.exception("A slide failed through a fault of pathembed")
                problems.append(f"{name}, {slide.name}: {error if is_known else OUR_FAULT}")
                self._lifecycle.report(self._number, Status.SLIDE_FAILED, problems[-1])
                continue
            for warning in embedded[-1].warnings:
                self._lifecycle.report(self._number, Status.WARNING, f"{name}: {warning}")
        if not embedded:
            raise PathologyError(" ".join(problems) or "The host offered only labels, overviews or other images.")
        return embedded

    def _embed(self, slide: SlideInput, out: Path, name: str) -> Embedded:
        """A suspension drops the readers and the queued patches. The vectors so far are on disk."""
        caller, last = Caller(has_left=lambda: not self._lifecycle.is_running(self._number)), 0.0

        def progress(done: int, total: int) -> None:
            nonlocal last
            if total and (done == total or time.monotonic() - last > _SECONDS_BETWEEN_REPORTS):
                last = time.monotonic()
                self._lifecycle.report(self._number, Status.PROGRESS, f"{name}: {done} of {total} patches")

        while True:
            self._lifecycle.await_running(self._number)
            with contextlib.suppress(AbandonedError):
                return embed_input(slide, [Target(self._encoder, out)], self._options, progress, caller)[0]

    def _with_hosts_uids(self, embedded: Embedded, folder: Path) -> Result:
        series, annotations = self._new_uid(), []
        for path in embedded.annotations:
            instance = with_new_uids(path, series, self._new_uid)
            annotations.append(folder / f"{instance.SOPInstanceUID}.dcm")
            instance.save_as(annotations[-1], enforce_file_format=True)
        return Result(annotations, embedded.features.rename(folder / f"{series}.h5"))

    def _new_uid(self) -> str:
        if (uid := self._call(self._host.generate_uid)) in self._uids:
            raise HostError(f"The host's generateUID gave {uid} twice.")
        self._uids.add(uid)
        return uid

    def _release(self) -> None:
        locators, self._locators = self._locators, []
        if locators:
            with contextlib.suppress(HostError):  # IDLE releases them too
                self._host.release_data(locators)


def _may_be_slide(descriptor: Node) -> bool:
    """The class decides, if it is given."""
    if stated := descriptor["ClassUID"].text:
        return stated in MICROSCOPY_CLASSES
    is_dicom_type = descriptor["MimeType"].text.lower().partition(";")[0] in ("application/dicom", "")
    return is_dicom_type and descriptor["Modality"].text.upper() in MICROSCOPY_MODALITIES


def _slides_in(paths: list[Path]) -> Iterator[SlideInput]:
    by_series = defaultdict(list)
    for path in paths:
        by_series[read_instance(path).text("SeriesInstanceUID")].append(path)
    for uid, members in by_series.items():
        for named in slides_among((series := FileSeries(members)).instances):
            yield _slide_input(series, named, named or uid)


def _slide_input(series: FileSeries, named: str | None, name: str) -> SlideInput:
    fingerprint = series_fingerprint(series, named)
    return SlideInput(
        file_name(name), digest(name), fingerprint, lambda: contextlib.nullcontext(dicom_slide(series, named))
    )
