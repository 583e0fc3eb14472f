"""Where a job's slide is embedded and classified: in this process, or on a Dask worker."""

import concurrent.futures
import contextlib
import threading
import time
import uuid
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pathembed.analysis.errors import AnalysisError
from pathembed.dicom_io.errors import DicomError
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import Encoder, shared_encoder
from pathembed.model.errors import ModelError
from pathembed.model.options import ModelOptions
from pathembed.net.cancellation import Cancellation
from pathembed.net.errors import NetError
from pathembed.pathology.errors import ClusterError, PathologyError
from pathembed.pathology.slides import dask_cluster
from pathembed.pathology.slides.embed_slide import Embedded, Target, embed_input
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.slides.outputs.output_folder import is_claimed
from pathembed.pathology.slides.slide_input import Progress, SlideInput
from pathembed.serving.jobs.archives.interface import Fetched
from pathembed.serving.jobs.classifiers import Classifiers
from pathembed.serving.jobs.errors import code_of
from pathembed.serving.jobs.records import Finding, SlideTask

_POLL_SECONDS = 0.2
_LOCK_SECONDS = 5


@dataclass(frozen=True)
class SlideResult:
    embedded: Embedded
    findings: list[Finding] = field(default_factory=list)  # with files from the features' folder
    warnings: list[str] = field(default_factory=list)  # about the findings
    refusal: AnalysisError | None = None  # why there are none. The vectors are good all the same

    def note_in(self, slide: SlideTask, job_folder: Path) -> None:
        features = self.embedded.features.relative_to(job_folder)
        slide.annotations = [str(each.relative_to(job_folder)) for each in self.embedded.annotations]
        slide.features, slide.warnings = str(features), self.embedded.warnings + self.warnings
        slide.findings = [
            each.model_copy(update={"files": [str(features.parent / name) for name in each.files]})
            for each in self.findings
        ]
        if self.refusal:
            slide.failure = code_of(self.refusal), f"It was embedded, but not classified. {self.refusal}"


@dataclass(frozen=True)
class SlideWork:
    """All that another process needs."""

    name: str
    identity: str
    fingerprint: str
    source: Fetched
    options: SlideOptions
    out: Path
    priority: int
    classifiers: Classifiers

    def run(self, encoder: Encoder, progress: Progress, cancellation: Cancellation) -> SlideResult:
        given = SlideInput(self.name, self.identity, self.fingerprint, lambda: self.source.open(cancellation))
        caller = Caller(background=True, priority=self.priority, has_left=cancellation.is_set)
        (embedded,) = embed_input(given, [Target(encoder, self.out)], self.options, progress, caller)
        if not self.classifiers:
            return SlideResult(embedded)
        with given.open() as slide:
            assert slide.header
            try:
                return SlideResult(
                    embedded, *self.classifiers.apply(embedded.features, slide.header, self.options.uid_salt)
                )
            except AnalysisError as error:
                return SlideResult(embedded, refusal=error)


@dataclass(frozen=True)
class LocalEmbedder:
    encoder: Encoder

    @property
    def input_size(self) -> int:
        return self.encoder.input_size

    def __call__(self, work: SlideWork, progress: Progress, cancellation: Cancellation) -> SlideResult:
        return work.run(self.encoder, progress, cancellation)


@dataclass(frozen=True)
class ClusterEmbedder:
    """Dask cannot stop a running task, so the task holds a lease: a file in the folder that both sides see.

    The worker writes its progress there, and stops when the file is gone.
    """

    scheduler: str
    model: ModelOptions
    timeout: float
    input_size: int | None = None  # of the model, once the service has loaded it

    def __call__(self, work: SlideWork, progress: Progress, cancellation: Cancellation) -> SlideResult:
        work.out.mkdir(exist_ok=True)
        for earlier in work.out.glob("*.lease"):  # of a process that was killed
            earlier.unlink()
        (lease := work.out / f"{uuid.uuid4().hex}.lease").touch()
        try:
            with dask_cluster.connect(self.scheduler, self.timeout) as client:
                given = _Task(work, dask_cluster.for_workers(self.model), lease)
                task = client.submit(_on_worker, given, priority=work.priority, pure=False)
                while not task.done():
                    cancellation.sleep(_POLL_SECONDS)
                    if client.status != "running":
                        raise ClusterError(f"The Dask scheduler at {self.scheduler} went away.")
                    if len(counts := lease.read_text().split()) == 2:
                        progress(*map(int, counts))
                result = _result_of(task)
        finally:
            lease.unlink(missing_ok=True)
        if isinstance(result, Exception):
            raise result
        return result


Embedder = LocalEmbedder | ClusterEmbedder


@dataclass(frozen=True, repr=False)  # Dask logs a failed task's arguments, and these hold credentials
class _Task:
    work: SlideWork
    model: ModelOptions
    lease: Path


def _result_of(task: Any) -> SlideResult | Exception:
    import distributed

    try:
        result: SlideResult | Exception = task.result()
    except (distributed.KilledWorker, concurrent.futures.CancelledError, OSError) as error:
        raise ClusterError(f"The cluster lost the slide's task ({type(error).__name__}). Check its workers.") from error
    return result


def _in_a_free_folder(work: SlideWork, cancellation: Cancellation) -> SlideWork:
    """A worker that froze or was cut off keeps its lock. The slide then begins again elsewhere, with the same UIDs."""
    deadline = time.monotonic() + _LOCK_SECONDS
    while is_claimed(work.out, work.name):
        if time.monotonic() > deadline:
            return replace(work, out=work.out / uuid.uuid4().hex)
        cancellation.sleep(_POLL_SECONDS)
    return work


def _on_worker(task: _Task) -> SlideResult | Exception:
    """An error that was foreseen comes back as a value, and so stays out of the cluster's logs."""
    if not task.lease.exists():
        return ClusterError(
            "A Dask worker does not see the job's files. Mount the folder jobs/ of --data-dir at the same path there."
        )
    cancellation, counts, is_over = Cancellation(), [0, 0], threading.Event()

    def hold_lease() -> None:
        while not is_over.wait(_POLL_SECONDS):
            with contextlib.suppress(OSError):  # a shared file system may fail for a moment
                try:
                    with task.lease.open("r+b", buffering=0) as file:
                        file.write(b"%12d %12d" % tuple(counts))
                except FileNotFoundError:
                    cancellation.cancel()

    def progress(done: int, total: int) -> None:
        counts[:] = done, total

    threading.Thread(target=hold_lease, name="lease", daemon=True).start()
    try:
        return _in_a_free_folder(task.work, cancellation).run(shared_encoder(task.model), progress, cancellation)
    except Exception as error:
        if isinstance(error, ModelError) or cancellation.is_set():
            return ClusterError(f"A Dask worker could not embed the slide. {error}")
        if isinstance(error, DicomError | NetError | PathologyError):
            return error
        raise
    finally:
        is_over.set()
