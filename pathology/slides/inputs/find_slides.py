"""What a user names, as a list of slides with distinct names."""

import contextlib
import dataclasses
import functools
import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from pathembed.dicom_io.errors import DicomError, SeriesPathError
from pathembed.dicom_io.files import is_dicom
from pathembed.dicom_io.pyramid import region_uids
from pathembed.dicom_io.web.paths import DicomPath
from pathembed.net.errors import NetError
from pathembed.pathology.digest import digest
from pathembed.pathology.errors import FAILURES, SlideError
from pathembed.pathology.file_names import as_path, as_text
from pathembed.pathology.slides.inputs.grouping import Surveyed, references_of, survey
from pathembed.pathology.slides.inputs.list_files import real, search
from pathembed.pathology.slides.inputs.manifest import Row, read_manifest
from pathembed.pathology.slides.inputs.named_stores import remember_store
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.inputs.reference import Reference, file_name, split_scene
from pathembed.pathology.slides.inputs.slide_lookup import SlideLookup
from pathembed.pathology.sources.choose_reader import has_slide_suffix
from pathembed.pathology.sources.dicom.slide import slides_among
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.paths import StoragePath
from pathembed.pathology.tables.read_table import TABLE_SUFFIXES

log = logging.getLogger(__name__)

_DICOMWEB = re.compile(r"(?i)https?://[^?]*/studies/[^/?]+(/series/[^/?]+|/series/.*/instances/.*)?/*")


def find_slides(inputs: Sequence[str], opener: Opener, out: Path | None = None) -> list[Reference]:
    """An input that cannot be used becomes an unusable reference, so that the rest go on."""
    inputs = [each if "://" in each else as_path(each) for each in inputs]
    manifests = [each for each in inputs if "://" not in each and _is_manifest(Path(each))]
    others = [each for each in inputs if each not in manifests]
    folders = functools.cache(lambda: _folders(others, opener))
    rows = [_rows(Path(each).absolute(), folders, out) for each in manifests]
    for folder in dict.fromkeys(each for listed in rows for row in listed for each in row.inputs):
        log.info("Of the slides in %s, only those that the manifest lists are taken.", folder)
        others = [each for each in others if each != folder]
    references = _find(others, opener, out) + [each for listed in rows for each in _from_rows(listed, opener, out)]
    return _with_distinct_names(list(dict.fromkeys(references)))


def _is_manifest(path: Path) -> bool:
    return path.suffix.lower() in TABLE_SUFFIXES and os.path.isfile(path) and not is_dicom(path)  # noqa: PTH113  (never raises)


def _folders(inputs: Sequence[str], opener: Opener) -> dict[str, StoragePath]:
    """Those that can be listed. An input that fails here fails again as a slide, and is reported then."""
    folders = {}
    for text in inputs:
        with contextlib.suppress(*FAILURES):
            if not text.lower().startswith(("http://", "https://")) and (place := opener.place(text)).is_folder():
                folders[text] = place
    return folders


def _rows(manifest: Path, folders: Callable[[], dict[str, StoragePath]], out: Path | None) -> list[Row]:
    try:
        return read_manifest(manifest, SlideLookup(manifest, folders, out))
    except SlideError as error:
        return [Row(str(manifest), problem=str(error))]


def _from_rows(rows: Sequence[Row], opener: Opener, out: Path | None) -> Iterator[Reference]:
    # Rows with the same settings are taken together, so that the files of one DICOM series meet.
    groups = defaultdict(list)
    for row in rows:
        if row.problem:
            yield Reference.unusable(_shown(row.slide), row.problem)
        else:
            groups[row.slide_mpp, row.mask, row.name].append(row.slide)
    for (slide_mpp, mask, name), slides in groups.items():
        for found in _find_for_mask(slides, mask, opener, out) if mask else _find(slides, opener, out):
            yield dataclasses.replace(found.called(name) if name else found, slide_mpp=slide_mpp, mask=mask)


def _find_for_mask(inputs: Sequence[str], mask: Path, opener: Opener, out: Path | None) -> list[Reference]:
    """A mask is drawn on one scene of one slide, so an input that holds several slides fails."""

    def find(texts: Sequence[str]) -> list[Reference]:
        found = _find(texts, opener, out)
        others = [each for each in found if list(map(real, each.files)) != [real(DiskPath(mask))]]
        return [each for each in others or found if not each.is_unasked]

    if len(found := find(inputs)) == 1:
        return found
    failures, lone = [], []
    for text in inputs:
        if (count := sum(not each.problem for each in find([text]))) > 1:
            problem = f"{_shown(text)} holds {count} slides, and its row has one mask. Give each slide its own row."
            failures.append(Reference.unusable(_shown(text), problem))
        else:
            lone.append(text)
    return failures + find(lone)


def _find(inputs: Sequence[str], opener: Opener, out: Path | None) -> list[Reference]:
    references: list[Reference] = []
    files: list[Surveyed] = []
    for text in inputs:
        try:
            whole, scene = split_scene(text)
            if scene and not os.path.exists(text):  # noqa: PTH110  (never raises)
                references += _one_scene(_find([whole], opener, out), scene)
            elif _is_dicomweb(text, opener):
                references += _in_store(text, opener)
            else:
                files += _files(text, opener, out)
        except FAILURES as error:
            references.append(Reference.unusable(_shown(text), error))
    return references + references_of(files)


def _is_dicomweb(text: str, opener: Opener) -> bool:
    """A web server may have a folder called studies too."""
    return bool(_DICOMWEB.fullmatch(text.strip())) and not has_slide_suffix(opener.place(text))


def _one_scene(references: list[Reference], scene: int) -> list[Reference]:
    if not (chosen := [each for each in references if each.scene == scene or each.problem]):
        raise SlideError(f"There is no scene {scene}: the last is {max(each.scene for each in references)}.")
    return [dataclasses.replace(each, is_unasked=False) for each in chosen]


def _files(text: str, opener: Opener, out: Path | None) -> list[Surveyed]:
    files = survey(search(place := opener.place(text), out))
    if not any(each.references or each.is_tissue or each.found.is_named for each in files):
        raise SlideError(f"There is no slide, image or DICOM microscopy file in {place}.")
    return files


def _shown(text: str) -> str:
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", text) if "://" in text else text


def _in_store(url: str, opener: Opener) -> list[Reference]:
    def reference(series: DicomPath, photograph_uid: str | None = None) -> Reference:
        address = url if path.series else f"{url.strip().rstrip('/')}/series/{series.series}"
        name = file_name(photograph_uid or series.series or "")
        return Reference("dicomweb", str(series), name, url=address, instance_uid=photograph_uid)

    path, found = DicomPath.parse(url), []
    if opener.authorization:
        remember_store(path.root)
    for series in [path] if path.series else opener.web.series_of(path, opener.authorization):
        try:
            instances = opener.web.open(series, opener.authorization).instances
        except (DicomError, NetError) as error:
            if isinstance(error, SeriesPathError):
                opener.web.require_root(path.root, opener.authorization)
            found.append(dataclasses.replace(Reference.unusable(str(series), error), name=reference(series).name))
            continue
        regions = region_uids(instances)
        for uid in [None] if path.series else slides_among(instances):
            if uid not in regions:
                found += reference(series, uid).with_regions([] if uid else regions)
    if not found:
        raise SlideError(f"There is no microscopy series in the study {path}. Check its UID.")
    return found


def _with_distinct_names(references: list[Reference]) -> list[Reference]:
    """Without regard to case, as on macOS and Windows."""
    names, places = Counter(map(_folded, references)), Counter(each.identity for each in references)

    def distinct(slide: Reference) -> Reference:
        if places[slide.identity] > 1:  # one slide, listed with several scales or masks
            return dataclasses.replace(
                slide, name=f"{slide.name}-{digest(slide.identity, slide.slide_mpp, slide.mask)[:8]}"
            )
        return dataclasses.replace(slide, name=f"{slide.name}-{slide.identity[:8]}", plain_name=slide.name)

    named, uses = [], Counter[str]()
    for slide in (distinct(each) if names[_folded(each)] > 1 else each for each in references):
        uses[_folded(slide)] += 1  # links that differ only in their secrets still share one
        repeat = uses[_folded(slide)]
        named.append(dataclasses.replace(slide, name=f"{slide.name}-{repeat}") if repeat > 1 else slide)
    return named


def _folded(slide: Reference) -> str:
    return as_text(slide.name).casefold()
