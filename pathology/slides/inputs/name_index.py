"""The slides in a folder, by the names that a table may give them: with an extension or without."""

import functools
import itertools
import re
import unicodedata
from collections import defaultdict, deque
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from pathembed.pathology.errors import FAILURES
from pathembed.pathology.file_names import as_text, is_litter
from pathembed.pathology.slides.inputs.list_files import real
from pathembed.pathology.slides.outputs.output_folder import is_preview
from pathembed.pathology.sources.choose_reader import Kind, companion_folders, has_slide_suffix, kind_of
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.paths import StoragePath

_FILES_TRIED = 8  # of a folder, to see whether it holds a DICOM slide


class NameIndex:
    """Made from names alone. A search that would pass `most_entries` is given up, and finds nothing."""

    def __init__(self, root: StoragePath, is_deep: bool, out: Path | None = None, most_entries: int = 0) -> None:
        self._places: dict[str, list[StoragePath]] = defaultdict(list)
        self.problem = ""
        waiting, seen, count = deque([root]), {real(root), real(DiskPath(out)) if out else ""}, 0
        while waiting:
            try:
                entries = [each for each in waiting.popleft().entries() if not is_litter(each.name)]
                folders = [each for each in entries if each.is_folder()]
            except FAILURES as error:
                self.problem = f"A folder was not searched: {error}"
                continue
            if most_entries and (count := count + len(entries)) > most_entries:
                self._places.clear()
                self.problem = f"{root} holds too many files to search."
                return
            companions = {name for each in entries for name in companion_folders(each)}
            folders = [each for each in folders if each.name not in companions]
            for each in dict.fromkeys([*filter(has_slide_suffix, entries), *folders]):
                for name in _names(each):
                    self._places[name].append(each)
            for each in folders if is_deep else ():
                if each.suffix != ".zarr" and real(each) not in seen:
                    seen.add(real(each))
                    waiting.append(each)

    def matches(self, parts: Sequence[str]) -> list[StoragePath]:
        """The slides whose paths end with these parts."""
        *folders, name = map(comparable, parts)
        return [
            each
            for each in self._places.get(name, [])
            if comparable(str(each.parent)).endswith("".join(f"/{folder}" for folder in folders)) and _is_slide(each)
        ]

    def with_other_zeros(self, name: str) -> str | None:
        """What a spreadsheet or pandas may have turned into this number."""
        number = re.fullmatch(r"0*(\d+)(\.0)?", name)
        other = self._numbers.get(number[1]) if number else None
        return None if other == name else other

    @functools.cached_property
    def _numbers(self) -> dict[str, str]:
        return {each.lstrip("0"): each for each in self._places if each.isdigit()}


def comparable(name: str) -> str:
    return unicodedata.normalize("NFC", as_text(name)).replace("\xa0", " ")


def _names(place: StoragePath) -> set[str]:
    name = comparable(place.name)
    stem = PurePosixPath(name).stem if has_slide_suffix(place) else name
    return {name, stem, re.sub(r"(?i)\.ome$", "", stem)}


def _is_slide(place: StoragePath) -> bool:
    """Tools name folders of tiles and heatmaps after their slides, so only a folder of DICOM files counts."""
    try:
        if place.is_folder() and place.suffix != ".zarr":
            files = itertools.islice((each for each in place.entries() if each.is_file()), _FILES_TRIED)
            return any(kind_of(each) in (Kind.DICOM, Kind.DICOMDIR) for each in files)
    except FAILURES:
        return True  # opening it says what is wrong
    return not (isinstance(place, DiskPath) and is_preview(place.path))
