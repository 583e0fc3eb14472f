"""Every file that a name stands for: itself, or what is in a folder, a zip or a DICOMDIR."""

import contextlib
import logging
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from pathembed.dicom_io.files import read_directory
from pathembed.pathology.errors import FAILURES, SlideError
from pathembed.pathology.file_names import is_litter
from pathembed.pathology.parallel import map_in_threads
from pathembed.pathology.slides.outputs.output_folder import is_preview
from pathembed.pathology.sources.choose_reader import Kind, companion_folders, could_be_slide, is_archive, kind_of
from pathembed.pathology.sources.ome_zarr.metadata import MARKERS, describes_images, is_array
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.paths import StoragePath
from pathembed.pathology.storage.zips import ZipPath

log = logging.getLogger(__name__)

HEADERS_AT_ONCE = 8


class Found(NamedTuple):
    place: StoragePath
    kind: Kind
    is_named: bool = False  # by the user
    problem: str = ""


def search(place: StoragePath, out: Path | None = None) -> list[Found]:
    """`out` is the output folder, which holds no slides unless it is the very folder that is searched."""
    if place.is_folder():
        skipped = {real(DiskPath(out))} - {real(place)} if out else set()
        found = _looked_into(_walk(place, skipped))
        others = Counter(each.place.suffix or "no suffix" for each in found if not _is_worth_reporting(each))
        if others:
            kinds = ", ".join(f"{count} {suffix[:12]!r}" for suffix, count in others.most_common(12))
            log.info("Files in %s that are no slides: %s", place, kinds)
        for each in (each.place for each in found if each.kind is Kind.FOREIGN and is_archive(each.place)):
            log.warning("%s was not searched. If it holds slides, unpack it.", each)
        return list(filter(_is_worth_reporting, found))
    kind = kind_of(place)
    if kind is Kind.UNKNOWN and not place.is_file():
        raise SlideError(f"{place} does not exist.")
    if kind is Kind.DICOMDIR:
        return _looked_into([_on_disc(place.parent, parts) for parts in read_directory(place)])
    return search(ZipPath(place)) if kind is Kind.ZIP else [Found(place, kind, is_named=True)]


def _is_worth_reporting(found: Found) -> bool:
    """A DICOMDIR lists files that the search finds anyway."""
    is_passed_over = found.kind is Kind.DICOMDIR or (found.kind is Kind.FOREIGN and is_archive(found.place))
    return bool(found.problem) or (not is_passed_over and could_be_slide(found.place, found.kind))


def _looked_into(items: list[StoragePath | Found]) -> list[Found]:
    def look(item: StoragePath | Found) -> list[Found]:
        if isinstance(item, Found):
            return [item]
        try:
            kind = kind_of(item)
            if kind is Kind.ZIP and not isinstance(item, ZipPath):
                return search(ZipPath(item))
            return [Found(item, kind)]
        except FAILURES as error:
            return [Found(item, Kind.UNKNOWN, problem=str(error))]

    return [each for found in map_in_threads(look, items, HEADERS_AT_ONCE) for each in found]


def _walk(folder: StoragePath, seen: set[str]) -> list[StoragePath | Found]:
    seen.add(real(folder))
    try:
        entries = folder.entries()
        if (is_zarr := any(each.name in MARKERS for each in entries)) and describes_images(folder):
            return [Found(folder, Kind.ZARR)]
        visible = [each for each in entries if not is_litter(each.name)]
        visible = [] if is_zarr and is_array(folder) else [each for each in visible if each.name not in MARKERS]
        folders, files = [each for each in visible if each.is_folder()], list(filter(_is_users_file, visible))
    except FAILURES as error:
        return [Found(folder, Kind.UNKNOWN, problem=str(error))]
    found: list[StoragePath | Found] = [*files]
    companions = {name for each in files for name in companion_folders(each)}
    for each in folders:
        if each.name not in companions and real(each) not in seen:
            found += _walk(each, seen)
    if is_zarr:  # bare arrays are reported once, as their outermost group, and only if it holds nothing else
        found = [each for each in found if not (isinstance(each, Found) and each.kind is Kind.BARE_ZARR)]
        return found or [Found(folder, Kind.BARE_ZARR)]
    return found


def _is_users_file(place: StoragePath) -> bool:
    return place.is_file() and not (isinstance(place, DiskPath) and is_preview(place.path))


def real(place: StoragePath) -> str:
    """The same for a file and for a link to it."""
    with contextlib.suppress(OSError, RuntimeError):
        return str(place.path.resolve() if isinstance(place, DiskPath) else place)
    return str(place)


def _on_disc(folder: StoragePath, parts: list[str]) -> StoragePath | Found:
    """A DICOMDIR has capitals, where Linux shows a disc's names in lower case."""
    path = "/".join(parts)
    try:
        spellings = [folder.below(each) for each in (path, path.lower(), f"{path}.dcm")]
    except SlideError as error:
        return Found(folder / "DICOMDIR", Kind.UNKNOWN, problem=str(error))
    missing = Found(
        spellings[0], Kind.UNKNOWN, problem=f"The DICOMDIR lists {path}, which is missing. Copy the whole disc."
    )
    return next((each for each in spellings if each.is_file()), missing)
