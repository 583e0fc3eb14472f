"""Many slides, here or on a Dask cluster. Each fails alone."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from pathembed.dicom_io.errors import DicomError
from pathembed.model.encoder import shared_encoder
from pathembed.model.errors import ModelError
from pathembed.model.options import ModelOptions
from pathembed.net.errors import NetError
from pathembed.pathology.digest import digest
from pathembed.pathology.errors import PathologyError
from pathembed.pathology.reader_processes.pool import ReaderProcesses
from pathembed.pathology.slides import dask_cluster
from pathembed.pathology.slides.embed_slide import Progress, embed_reference
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.inputs.reference import Reference
from pathembed.pathology.slides.options import SlideOptions, StoreAccess
from pathembed.pathology.slides.output_folder import STATE_FOLDER, files_of, locked
from pathembed.pathology.storage.temporary_copies import keeping_spools

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    name: str
    location: str
    status: Literal["done", "skipped", "failed"]
    patches: int = 0
    seconds: float = 0
    note: str = ""  # the reason for a failure, or warnings


@dataclass(frozen=True)
class Cohort:
    """All that is the same for every slide. Its paths must be absolute to mean the same on another machine."""

    model: ModelOptions
    options: SlideOptions
    access: StoreAccess
    out: Path
    readers: ReaderProcesses | None = None

    def embed(self, reference: Reference, progress: Progress = lambda done, total: None) -> Outcome:
        """Raises only if the model cannot load, which no other slide would get past."""
        if reference.problem:
            return self._failure(reference, reference.problem)
        encoder, began = shared_encoder(self.model), time.monotonic()
        if self.readers is not None:
            self.readers.start(bool(encoder.gpus))
        try:
            with Opener(self.access) as opener, keeping_spools(reference.files):
                done = embed_reference(reference, opener, encoder, self.options, self.out, progress, self.readers)
        except Exception as error:
            is_known = isinstance(error, PathologyError | DicomError | NetError | ModelError | OSError)
            if not is_known:
                log.exception("%s failed through a fault of pathembed", reference.name)
            return self._failure(reference, str(error) if is_known else repr(error))
        seconds, note = time.monotonic() - began, " ".join(done.warnings)
        return Outcome(
            done.name, reference.location, "skipped" if done.skipped else "done", done.patches, seconds, note
        )

    def _failure(self, reference: Reference, cause: str) -> Outcome:
        """What an earlier release made of a slide that is now refused is wrong, and is not ours to delete."""
        if left := files_of(self.out, reference.plain_name or reference.name, reference.identity):
            cause += f" Left from an earlier run, and not to be trusted: {', '.join(left)}."
        return Outcome(reference.name, reference.location, "failed", note=cause)

    def embed_on_cluster(self, references: Sequence[Reference], scheduler: str) -> Iterator[Outcome]:
        with dask_cluster.connect(scheduler, self.access.timeout) as client:
            import distributed

            if not client.nthreads():
                log.warning("The scheduler has no workers yet; waiting for one")
            on_worker = replace(self, model=dask_cluster.for_workers(self.model), readers=None)
            tasks = {client.submit(on_worker.embed, each, pure=False): each for each in references}
            for task in distributed.as_completed(tasks, loop=client.loop):
                try:
                    yield task.result()
                except ModelError:
                    raise
                except Exception as error:  # such as a slide that killed every worker that it was tried on
                    yield Outcome(tasks[task].name, tasks[task].location, "failed", note=f"On the cluster: {error!r}")


def shard_of(references: Sequence[Reference], index: int, count: int, out: Path) -> list[Reference]:
    """Slides are dealt out in the order in which any task first saw them, so a listing that changes loses none.

    Shard `count` is shard 0, so arrays that count from 0 and from 1 both cover every slide.
    """
    (path := out / STATE_FOLDER / ".shards").parent.mkdir(exist_ok=True)
    keys = {each: digest(each.location, each.instance_uid, each.slide_mpp, each.mask) for each in references}
    with locked(path) as file:
        file.seek(0)
        known = file.read().decode(errors="replace").split()
        new = sorted(set(keys.values()) - set(known))
        file.write("".join(f"\n{key}" for key in new).encode())
    places = {key: place for place, key in enumerate(dict.fromkeys([*known, *new]))}
    return [each for each in references if places[keys[each]] % count == index % count]
