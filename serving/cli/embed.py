"""`pathembed embed`."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from pathembed.pathology.begun_precision import continuing
from pathembed.pathology.cut_tiles.among_slides import with_tiles_noticed
from pathembed.pathology.file_names import showable
from pathembed.pathology.slides.cohort import Cohort, folders_for, shard_of
from pathembed.pathology.slides.dask_cluster import portable
from pathembed.pathology.slides.inputs.find_slides import find_slides
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.look_ahead import embed_looking_ahead
from pathembed.pathology.slides.outputs.output_folder import finished_feature_files
from pathembed.pathology.slides.outputs.summaries import Outcome, save_summary
from pathembed.pathology.storage.temporary_copies import remove_copies_before_exit
from pathembed.pathology.whole_files import make_folder
from pathembed.serving.cli.progress import progress_display
from pathembed.serving.cli.settings import EmbedSettings
from pathembed.serving.process import malloc_limits
from pathembed.serving.process.readers import reader_processes
from pathembed.serving.process.signals import Stopped
from pathembed.serving.settings import SettingsError


def run_embed(settings: EmbedSettings, slides: Sequence[str], models: Sequence[str]) -> bool:
    """Whether every slide succeeded."""
    malloc_limits.limit_arenas(settings.threads)
    malloc_limits.reuse_free_pages()
    shard, options, access = _shard(settings.shard), settings.slide_options(), settings.store_access()
    chosen = [portable(settings.model_copy(update={"model": each}).model_options()) for each in models]
    folders = folders_for(chosen, out := settings.out.expanduser().absolute())
    for folder in (out, *folders):
        make_folder(folder)
    folders = {folder: continuing(model, finished_feature_files(folder)) for folder, model in folders.items()}
    with Opener(access) as opener:
        references = with_tiles_noticed(find_slides(slides, opener, out), options)
    if settings.mask or (options.coords and options.coords.is_file()):  # it is for one scene
        references = [each for each in references if not each.is_unasked]
    options = replace(options, is_one_of_several=len(references) > 1)
    cohort = Cohort(folders, options, access, reader_processes(settings.readers))
    if settings.shard:
        references = shard_of(references, *shard, out)
    by_slide = []
    with _leaving_no_copies(), progress_display(len(references)) as display:
        if settings.scheduler:
            running = cohort.embed_on_cluster(references, settings.scheduler)
        else:
            running = embed_looking_ahead(cohort, references, display.begin)
        for outcomes in running:
            display.end(min(outcomes, key=lambda each: each.status == "skipped"))
            by_slide.append(outcomes)
    for index, folder in enumerate(folders):
        outcomes = sorted((each[index] for each in by_slide), key=lambda each: (each.status == "failed", each.name))
        save_summary(outcomes, folder / (f"summary-{shard[0]}-of-{shard[1]}.csv" if settings.shard else "summary.csv"))
        _print_summary(outcomes, folder)
    return all(each.status != "failed" for outcomes in by_slide for each in outcomes)


def _print_summary(outcomes: Sequence[Outcome], out: Path) -> None:
    width = max([len("slide"), *(len(each.name) for each in outcomes)])
    counts = Counter(each.status for each in outcomes)
    lines = [
        f"{'slide':<{width}}  status   patches  seconds  note",
        *(
            f"{each.name:<{width}}  {each.status:<7}  {each.patches:7}  {each.seconds:7.1f}  {each.note}"
            for each in outcomes
        ),
        f"{counts['done']} done, {counts['skipped']} skipped, {counts['failed']} failed; files are in {out}",
    ]
    print("\n".join(showable(each.rstrip()) for each in lines))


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
