"""What a user names, as a list of slides with distinct names."""

import dataclasses
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from pathembed.dicom_io.errors import DicomError, SeriesPathError
from pathembed.dicom_io.files import is_dicom
from pathembed.dicom_io.pyramid import region_uids
from pathembed.dicom_io.web.paths import DicomPath
from pathembed.net.errors import NetError
from pathembed.pathology.digest import digest
from pathembed.pathology.errors import SlideError
from pathembed.pathology.slides.inputs.grouping import Surveyed, references_of, survey
from pathembed.pathology.slides.inputs.list_files import FAILURES, search
from pathembed.pathology.slides.inputs.manifest import MANIFEST_SUFFIXES, read_manifest
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.inputs.reference import Reference, file_name, split_scene
from pathembed.pathology.sources.choose_reader import has_slide_suffix
from pathembed.pathology.sources.dicom.slide import slides_among

_DICOMWEB = re.compile(r"(?i)https?://[^?]*/studies/[^/?]+(/series/[^/?]+|/series/.*/instances/.*)?/*")


def find_slides(inputs: Sequence[str], opener: Opener, out: Path | None = None) -> list[Reference]:
    """An input that cannot be used becomes an unusable reference, so that the rest go on."""
    manifests = [each for each in inputs if "://" not in each and _is_manifest(Path(each))]
    references = _find([each for each in inputs if each not in manifests], opener, out)
    for manifest in manifests:
        references += _from_manifest(Path(manifest).absolute(), opener, out)
    return _with_distinct_names(list(dict.fromkeys(references)))


def _is_manifest(path: Path) -> bool:
    return path.suffix.lower() in MANIFEST_SUFFIXES and path.is_file() and not is_dicom(path)


def _from_manifest(path: Path, opener: Opener, out: Path | None) -> Iterator[Reference]:
    try:
        rows = read_manifest(path)
    except SlideError as error:
        yield Reference.unusable(str(path), error)
        return
    # Rows with the same settings are taken together, so that the files of one DICOM series meet.
    groups = defaultdict(list)
    for row in rows:
        if row.problem:
            yield Reference.unusable(_shown(row.slide), row.problem)
        else:
            groups[row.slide_mpp, row.mask, row.name].append(row.slide)
    for (slide_mpp, mask, name), slides in groups.items():
        for found in _find(slides, opener, out):
            if not (mask and found.is_unasked):  # a mask is drawn on one scene
                yield dataclasses.replace(found.called(name) if name else found, slide_mpp=slide_mpp, mask=mask)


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
    names, places = Counter(each.name.casefold() for each in references), Counter(each.identity for each in references)

    def distinct(slide: Reference) -> Reference:
        if places[slide.identity] > 1:  # one slide, listed with several scales or masks
            return dataclasses.replace(
                slide, name=f"{slide.name}-{digest(slide.identity, slide.slide_mpp, slide.mask)[:8]}"
            )
        return dataclasses.replace(slide, name=f"{slide.name}-{slide.identity[:8]}", plain_name=slide.name)

    named, uses = [], Counter[str]()
    for slide in (distinct(each) if names[each.name.casefold()] > 1 else each for each in references):
        uses[slide.name.casefold()] += 1  # links that differ only in their secrets still share one
        repeat = uses[slide.name.casefold()]
        named.append(dataclasses.replace(slide, name=f"{slide.name}-{repeat}") if repeat > 1 else slide)
    return named
