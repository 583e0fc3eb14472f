"""Many slides, here or on a Dask cluster. Each fails alone."""

import logging
import os
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pathembed.model.encoder import shared_encoder
from pathembed.model.errors import ModelError
from pathembed.model.networks.weights import name_of, resolved
from pathembed.model.options import ModelOptions
from pathembed.pathology.digest import digest
from pathembed.pathology.errors import FAILURES, SlideError
from pathembed.pathology.reader_processes.pool import ReaderProcesses
from pathembed.pathology.slides import dask_cluster
from pathembed.pathology.slides.embed_slide import Target, embed_reference
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.inputs.reference import Reference, file_name
from pathembed.pathology.slides.options import SlideOptions, StoreAccess
from pathembed.pathology.slides.outputs.output_folder import STATE_FOLDER, files_of
from pathembed.pathology.slides.outputs.summaries import Outcome
from pathembed.pathology.slides.slide_input import Progress
from pathembed.pathology.storage.temporary_copies import keeping_spools
from pathembed.pathology.whole_files import locked

log = logging.getLogger(__name__)

_LEFT = "Left from an earlier run, and not to be trusted if the slide has changed or is now rejected"


@dataclass(frozen=True)
class Cohort:
    """All that is the same for every slide. Its paths must be absolute to mean the same on another machine."""

    models: Mapping[Path, ModelOptions]  # by output folder
    options: SlideOptions
    access: StoreAccess
    readers: ReaderProcesses | None = None

    def targets(self) -> list[Target]:
        """Raises if a model cannot load or does not suit the options, which no slide would get past."""
        targets = [Target(shared_encoder(model), out) for out, model in self.models.items()]
        for each in targets:
            self.options.for_encoder(each.encoder.input_size)
        return targets

    def embed(self, reference: Reference, progress: Progress = lambda done, total: None) -> list[Outcome]:
        """An outcome for each model. Raises only as `targets` does."""
        if reference.problem:
            return self._failures(reference, reference.problem)
        targets, began = self.targets(), time.monotonic()
        if self.readers is not None:
            self.readers.start(any(each.encoder.gpus for each in targets))
        try:
            with Opener(self.access) as opener, keeping_spools(reference.files):
                results = embed_reference(reference, opener, targets, self.options, progress, self.readers)
        except Exception as error:
            is_known = isinstance(error, (*FAILURES, ModelError))
            if not is_known:
                log.exception("%s failed through a fault of pathembed", reference.name)
            return self._failures(reference, str(error) if is_known else repr(error))
        seconds, place = time.monotonic() - began, reference.location
        return [
            Outcome(
                each.name, place, "skipped" if each.skipped else "done", each.patches, seconds, " ".join(each.warnings)
            )
            for each in results
        ]

    def _failures(self, reference: Reference, cause: str) -> list[Outcome]:
        """What earlier runs made of the slide may be wrong, and is not ours to delete."""
        outcomes = []
        for out in self.models:
            left = files_of(out, reference.plain_name or reference.name, reference.identity)
            note = f"{cause} {_LEFT}: {', '.join(left)}." if left else cause
            outcomes.append(Outcome(reference.name, reference.location, "failed", note=note))
        return outcomes

    def embed_on_cluster(self, references: Sequence[Reference], scheduler: str) -> Iterator[list[Outcome]]:
        with dask_cluster.connect(scheduler, self.access.timeout) as client:
            import distributed

            if not client.nthreads():
                log.warning("The scheduler has no workers yet; waiting for one")
            models = {out: dask_cluster.for_workers(model) for out, model in self.models.items()}
            on_worker = replace(self, models=models, readers=None)
            tasks = {client.submit(on_worker.embed, each, pure=False): each for each in references}
            for task in distributed.as_completed(tasks, loop=client.loop):
                try:
                    yield task.result()
                except ModelError, SlideError:
                    raise
                except Exception as error:  # such as a slide that killed every worker that it was tried on
                    yield self._failures(tasks[task], f"On the cluster: {error!r}")


def folders_for(models: Sequence[ModelOptions], out: Path) -> dict[Path, ModelOptions]:
    """A lone model has the folder itself. Several have one each below it, with a suffix where they share a name."""
    distinct = {os.path.normpath(resolved(each.model)): each for each in models}
    if len(distinct) == 1:
        return {out: models[0]}
    names = {place: file_name(name_of(each.model).rpartition("/")[2]) for place, each in distinct.items()}
    uses = Counter(each.casefold() for each in names.values())
    return {
        out / (name if uses[name.casefold()] == 1 else f"{name}-{digest(place)[:8]}"): distinct[place]
        for place, name in names.items()
    }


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
