"""Notices that what `embed` was pointed at is cut tiles."""

import logging
import os
import shlex
from collections.abc import Sequence

from pathembed.net.errors import NetError
from pathembed.pathology.cut_tiles.reading import Header, usual_tile_header
from pathembed.pathology.parallel import map_in_threads
from pathembed.pathology.slides.inputs.list_files import HEADERS_AT_ONCE
from pathembed.pathology.slides.inputs.reference import Reference
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.storage.zips import ZipPath

log = logging.getLogger(__name__)

_SAMPLED = 32
_MOST_NAMED = 5  # so few still fail each by its name


def with_tiles_noticed(references: list[Reference], options: SlideOptions) -> list[Reference]:
    """Suggests `patches` if most are small squares. Those that must fail for lack of a scale then fail as one."""
    sample = references[:: 1 + len(references) // _SAMPLED]
    headers = zip(sample, map_in_threads(_header, sample, HEADERS_AT_ONCE), strict=True)
    squares = [each for each, header in headers if header and header.size[0] == header.size[1]]
    if len(squares) <= max(1, len(sample) // 2):
        return references
    log.warning(
        "These look like tiles that are already cut. For one file with a row for each tile, run: "
        "pathembed patches %s --out FILE.h5",
        shlex.quote(_common_folder([references[0], *squares, references[-1]])),
    )
    if options.slide_mpp or options.default_mpp:
        return references
    rest, unscaled = list[Reference](), list[Reference]()
    for each, header in zip(references, map_in_threads(_header, references, HEADERS_AT_ONCE), strict=True):
        (unscaled if header and not header.states_scale and not each.slide_mpp else rest).append(each)
    if len(unscaled) <= _MOST_NAMED:
        return references
    problem = (
        f"{len(unscaled):,} small pictures, such as {unscaled[0].files[0].name}, do not state their scale, and a scale "
        "is never guessed. To embed each as a slide, give their microns per pixel with --default-mpp."
    )
    return [*rest, Reference.unusable(_common_folder(unscaled), problem)]


def _header(reference: Reference) -> Header | None:
    try:
        return usual_tile_header(reference.files[0]) if reference.kind == "file" else None
    except NetError:  # it is met again, and reported, when that slide is opened
        return None


def _common_folder(references: Sequence[Reference]) -> str:
    files = (each.files[0] for each in references if each.files)
    folders = {f"{each.archive if isinstance(each, ZipPath) else each.parent}/" for each in files}
    return os.path.commonprefix(list(folders)).rpartition("/")[0] or "FOLDER"  # noqa: RUF071  (commonpath spoils gs://)
