"""`pathembed embed`."""

import contextlib
import csv
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from pathembed.pathology.cut_tiles.among_slides import with_tiles_noticed
from pathembed.pathology.slides.cohort import Cohort, Outcome, shard_of
from pathembed.pathology.slides.dask_cluster import portable
from pathembed.pathology.slides.inputs.find_slides import find_slides
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.look_ahead import embed_looking_ahead
from pathembed.pathology.storage.temporary_copies import remove_copies_before_exit
from pathembed.serving.cli.progress import progress_display
from pathembed.serving.cli.terminal import showable
from pathembed.serving.process import malloc_limits
from pathembed.serving.process.readers import reader_processes
from pathembed.serving.process.signals import Stopped
from pathembed.serving.settings import EmbedSettings, SettingsError


def run_embed(settings: EmbedSettings, slides: Sequence[str]) -> bool:
    """Whether every slide succeeded."""
    malloc_limits.limit_arenas(settings.threads)
    malloc_limits.reuse_free_pages()
    shard, cohort = _shard(settings.shard), _cohort(settings)
    with Opener(cohort.access) as opener:
        references = with_tiles_noticed(find_slides(slides, opener, cohort.out), cohort.options)
    if settings.mask or (cohort.options.coords and cohort.options.coords.is_file()):  # it is for one scene
        references = [each for each in references if not each.is_unasked]
    cohort = replace(cohort, options=replace(cohort.options, is_one_of_several=len(references) > 1))
    if settings.shard:
        references = shard_of(references, *shard, cohort.out)
    outcomes = []
    with _leaving_no_copies(), progress_display(len(references)) as display:
        if settings.scheduler:
            running = cohort.embed_on_cluster(references, settings.scheduler)
        else:
            running = embed_looking_ahead(cohort, references, display.begin)
        for outcome in running:
            display.end(outcome)
            outcomes.append(outcome)
    outcomes.sort(key=lambda each: (each.status == "failed", each.name))
    _save_summary(outcomes, cohort.out / (f"summary-{shard[0]}-of-{shard[1]}.csv" if settings.shard else "summary.csv"))
    _print_summary(outcomes, cohort.out)
    return all(each.status != "failed" for each in outcomes)


@contextlib.contextmanager
def _leaving_no_copies() -> Iterator[None]:
    """After a signal, the slides' threads get no time to clean up."""
    try:
        yield
    except Stopped:
        remove_copies_before_exit()
        raise


def _shard(text: str | None) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text or "0/1")
    if not match or not int(match[2]) or int(match[1]) > int(match[2]):
        raise SettingsError(f"--shard is {text!r}. Write I/N, with I from 0 to N-1 or from 1 to N.")
    return int(match[1]), int(match[2])


def _cohort(settings: EmbedSettings) -> Cohort:
    model, options = portable(settings.model_options()), settings.slide_options()
    try:
        (out := settings.out.expanduser().absolute()).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SettingsError(f"--out {settings.out} cannot be made a folder: {error.strerror}.") from error
    if not os.access(out, os.W_OK):
        raise SettingsError(f"--out {settings.out} cannot be written to.")
    return Cohort(model, options, settings.store_access(), out, reader_processes(settings.readers))


def _print_summary(outcomes: Sequence[Outcome], out: Path) -> None:
    width = max([len("slide"), *(len(each.name) for each in outcomes)])
    print(f"{'slide':<{width}}  status   patches  seconds  note")
    for each in outcomes:
        print(
            showable(
                f"{each.name:<{width}}  {each.status:<7}  {each.patches:7}  {each.seconds:7.1f}  {each.note}".rstrip()
            )
        )
    counts = Counter(each.status for each in outcomes)
    print(
        showable(f"{counts['done']} done, {counts['skipped']} skipped, {counts['failed']} failed; files are in {out}")
    )


def _save_summary(outcomes: Sequence[Outcome], path: Path) -> None:
    """It is ours to replace only if it has our heading."""
    heading = ["name", "source", "status", "patches", "seconds", "note"]
    if path.exists() and not path.read_bytes().startswith(",".join(heading).encode("utf-8-sig")):
        path = path.with_name(f"pathembed-{path.name}")
    scratch = path.with_name(f".{path.name}.{os.getpid()}")
    with scratch.open("w", encoding="utf-8-sig", newline="") as file:
        rows = [
            [each.name, each.location, each.status, each.patches, f"{each.seconds:.1f}", each.note] for each in outcomes
        ]
        csv.writer(file).writerows([heading, *([_as_text(str(cell)) for cell in row] for row in rows)])
    scratch.replace(path)


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + showable(cell)
