"""One job's stages: find, embed, store. Each step is recorded when done, so any may be the last before a crash."""

import contextlib
import functools
import logging
import random
import shutil
import time
from collections.abc import Callable, Iterator

from pathembed.model.errors import EngineFaultError
from pathembed.net.retries import DownStores
from pathembed.pathology.digest import digest
from pathembed.pathology.slides.options import SlideOptions
from pathembed.serving.jobs.archives.connections import Connections
from pathembed.serving.jobs.archives.find_slides import SlideFinder, from_first, merged
from pathembed.serving.jobs.archives.store_results import ResultSender
from pathembed.serving.jobs.classifiers import Classifiers
from pathembed.serving.jobs.concurrency import RunningJob
from pathembed.serving.jobs.errors import INTERNAL, NotFoundError, code_of, may_pass
from pathembed.serving.jobs.local_or_dask import Embedder, SlideResult, SlideWork
from pathembed.serving.jobs.queue import JobQueue
from pathembed.serving.jobs.records import Endpoint, SlideTask

log = logging.getLogger(__name__)


class JobRunner:
    def __init__(
        self,
        run: RunningJob,
        queue: JobQueue,
        connections: Connections,
        sender: ResultSender,
        embedder: Embedder,
        classifiers: Classifiers,
        patience: float,
    ) -> None:
        assert run.job.request
        self._run, self._job, self._request, self._ledger = run, run.job, run.job.request, run.job.ledger
        self._queue, self._connections, self._embedder, self._patience = queue, connections, embedder, patience
        self._sender, self._classifiers, self._out_of_patience = sender, classifiers, False
        self._down = DownStores(failures_in_a_row=2)
        self.waiting_for: Exception | None = None  # set if the job is to be taken up again

    def run(self) -> None:
        """A slide or an output that fails does not keep the others from being done."""
        if self._ledger.slides is None:
            self._attempt("parameters", self._require_parameters)
            if "parameters" in self._ledger.failures:
                return
            self._find()
        self._embed_all(slides := self._ledger.slides or [])
        self._report({"stage": "storing"})
        embedded = {number: slide for number, slide in enumerate(slides) if slide.features}
        for number, slide in embedded.items():
            self._attempt(f"archive/{number}", functools.partial(self._sender.keep, slide))
        outputs = list(enumerate(self._request.outputs))
        for index, output in (each for each in outputs if each[1].interface != "Application"):
            for place, step in self._sender.steps(index, output, embedded):
                if not self._attempt(place, step):
                    break
        if self.waiting_for or not slides:
            return
        # Last, so that the next Application finds everything in its place. It would take a part of a case for all.
        is_whole = all(each.features and not each.failure for each in slides) and not any(
            each.startswith(("selector", "archive")) for each in self._ledger.failures
        )
        for index, output in (each for each in outputs if each[1].interface == "Application"):
            if is_whole:
                self._attempt(str(index), functools.partial(self._sender.hand_over, index, slides))
            else:
                self._ledger.warnings.append(f"Nothing was handed to {output.uri}.")

    def verdict(self) -> tuple[int, str]:
        slides = self._ledger.slides or []
        failures = [
            (each.failure[0], f"Series {each.target.series}: {each.failure[1]}") for each in slides if each.failure
        ]
        if failures := [*self._ledger.failures.values(), *failures]:
            return failures[0][0], " ".join(
                dict.fromkeys([*(message for _, message in failures), *self._ledger.warnings])
            )
        if not slides:
            return 404, "No slide was found: what was selected holds no microscopy image of tissue."
        warnings = [*self._ledger.warnings, *(warning for each in slides for warning in each.warnings)]
        return 200, " ".join(dict.fromkeys([f"Embedded {len(slides)} slide{'s' * (len(slides) != 1)}.", *warnings]))

    def _require_parameters(self) -> None:
        """Again, since the job may have come before the encoder had loaded, or to a process with other classifiers."""
        parameters, input_size = self._request.parameters, self._embedder.input_size
        SlideOptions(**parameters.model_dump(), input_size=input_size)  # which refuses too large an overlap
        self._classifiers.require_parameters(parameters, input_size)

    def _report(self, progress: dict[str, object]) -> None:
        self._run.progress = progress

    def _attempt(self, place: str, step: Callable[[], None]) -> bool:
        """False if its endpoint is down, and the job will come back to it."""
        waited_for = self.waiting_for
        if place not in self._ledger.failures:
            with self._failing_alone(functools.partial(self._ledger.failures.__setitem__, place)):
                step()
        return self.waiting_for is waited_for

    @contextlib.contextmanager
    def _failing_alone(self, fail: Callable[[tuple[int, str]], object]) -> Iterator[None]:
        self._run.cancellation.check()
        try:
            yield
        except EngineFaultError:  # no fault of the job's: the next process takes it up
            raise
        except Exception as error:
            self._run.cancellation.check()  # which breaks off whatever was under way, with any error
            since = self._job.failing_since or time.time()
            self._out_of_patience |= time.time() - since >= self._patience
            if may_pass(error) and not self._out_of_patience:
                self.waiting_for = error
                return
            code, message = code_of(error), str(error)
            if code == INTERNAL:
                log.exception("Job %d failed through a fault of the service", self._job.number)
                message = (
                    f"The service failed: {error.strerror if isinstance(error, OSError) else 'its log has the cause'}."
                )
            fail((code, message))

    def _find(self) -> None:
        self._report({"stage": "finding"})
        found = []
        for index, selector in enumerate(self._request.selectors):
            with self._failing_alone(functools.partial(self._ledger.failures.__setitem__, f"selector {index}")):
                finder = SlideFinder(selector, self._request.inputs, self._connections, self._ledger.warnings)
                found += finder.slides()
                if finder.missing:
                    raise NotFoundError(" ".join(finder.missing))
            if self.waiting_for:
                return
        self._ledger.slides = merged(found)
        self._queue.record(self._job)

    def _embed_all(self, slides: list[SlideTask], first: int = 0) -> None:
        count = len(slides)
        left = [number for number in range(first, count) if not slides[number].features and not slides[number].failure]
        if self._job.failing_since:  # or slides that always time out would keep those behind them from being tried
            random.shuffle(left)
        for number in left:
            with self._failing_alone(functools.partial(setattr, slides[number], "failure")):
                self._embed(number, slides[number])
        if len(slides) > count:
            self._embed_all(slides, count)

    def _add_regions(self, slide: SlideTask, uids: list[str]) -> None:
        """C-FIND does not tell a series' scan regions apart, so they may be known only once it has been fetched."""
        slides = self._ledger.slides or []
        regions = [] if slide.target.instance else [slide.target.model_copy(update={"region": uid}) for uid in uids]
        if new := [each for each in regions if all(each != known.target for known in slides)]:
            slides.extend(SlideTask(target=each, inputs=slide.inputs, subject=slide.subject) for each in new)
            self._queue.record(self._job)

    def _embed(self, number: int, slide: SlideTask) -> None:
        target, position = slide.target, {"slide": number + 1, "slides": len(self._ledger.slides or ())}
        options = SlideOptions(
            **self._request.parameters.model_dump(),
            formats=("h5", "dicom"),
            has_preview=False,
            input_size=self._embedder.input_size,
            level_uid=target.instance,
            frames=target.frames,
            uid_salt=f"{self._job.uid}/{number}",
        )
        first_count = None

        def progress(done: int, total: int) -> None:
            nonlocal first_count
            self._report({"stage": "embedding", **position, "patchesDone": done, "patches": total})
            first_count = done if first_count is None and total else first_count
            if (self._job.failing_since or self._job.starts) and first_count is not None and done > first_count:
                self._queue.record(self._job)

        def attempt(endpoint: Endpoint) -> SlideResult:
            with self._down.unless_down(endpoint):
                return read_from(endpoint)

        def read_from(endpoint: Endpoint) -> SlideResult:
            self._report({"stage": "reading", **position})
            archive = self._connections.archive(endpoint)
            if not (instances := archive.instances(target.study, target.series or "")):
                raise NotFoundError
            source = archive.fetch(target, instances, options)
            self._add_regions(slide, source.other_regions)
            work = SlideWork(
                name=target.series or "",
                identity=digest(number),
                fingerprint=digest(sorted(each.uid for each in instances)),
                source=source,
                options=options,
                out=self._job.folder / f"slide-{number}",
                priority=self._request.priority,
                classifiers=self._classifiers,
            )
            self._report({"stage": "opening", **position})
            return self._embedder(work, progress, self._run.cancellation)

        try:
            done = from_first(slide.inputs, attempt, "No input has its instances.", self._ledger.warnings)
        except Exception as error:
            if not may_pass(error) and not isinstance(error, EngineFaultError) and not self._run.cancellation.is_set():
                shutil.rmtree(self._connections.spool_folder, ignore_errors=True)
            raise
        done.note_in(slide, self._job.folder)
        self._queue.record(self._job)
        shutil.rmtree(self._connections.spool_folder, ignore_errors=True)
