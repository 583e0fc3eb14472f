"""Matches slides and tiles to their names as people write them: with or without folders, suffixes and case."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from pathembed.analysis.feature_sets import Entry
from pathembed.pathology.geojson import SUFFIXES as GEOJSON_SUFFIXES
from pathembed.pathology.slides.outputs.recorded_slides import RecordedSlides
from pathembed.pathology.sources.choose_reader import SLIDE_SUFFIXES

_SUFFIXES = "|".join(re.escape(each) for each in sorted({*SLIDE_SUFFIXES, *GEOJSON_SUFFIXES, ".h5", ".hdf5", ".pt"}))
_ENDING = re.compile(f"(?<=[^/])(?:{_SUFFIXES})+$")
_TCGA_PATIENT = re.compile(r"(?i)TCGA-[0-9A-Z]{2}-[0-9A-Z]{4}(?![0-9A-Z])")


class Names:
    def __init__(self, aliases: Iterable[Sequence[str]]) -> None:
        """Each thing's name, and any others that it has."""
        self._whole: dict[tuple[int, str], set[int]] = defaultdict(set)
        self._ends: dict[tuple[int, str], set[int]] = defaultdict(set)
        for index, names in enumerate(aliases):
            for form in (form for name in names if name for form in enumerate(_forms(name))):
                self._whole[form].add(index)
                for end in _ends(form[1]):
                    self._ends[form[0], end].add(index)

    def matches(self, text: str) -> set[int]:
        """By the strictest form that any has. Either path may be the end of the other, but no folder may differ."""
        for level, form in enumerate(_forms(text)):
            found = self._whole.get((level, form)) or self._ends.get((level, form))
            if found := found or next(filter(None, (self._whole.get((level, end)) for end in _ends(form))), None):
                return found
        return set()


def slide_names(entries: Sequence[Entry], slides: RecordedSlides) -> Names:
    """A slide is also known by its own file, which the features' name may not show."""
    return Names((each.name, slides.location(each.folder, each.name)) for each in entries)


def first_scene(name: str) -> str:
    return re.sub(r"-scene-\d+$", "", name)


def tcga_patient(name: str) -> str:
    return match[0] if (match := _TCGA_PATIENT.search(name)) else ""


def _forms(text: str) -> list[str]:
    """Ever looser. The last has no leading zeros, which a spreadsheet drops from a number."""
    path = unicodedata.normalize("NFC", text).replace("\\", "/").replace("\xa0", " ").strip("\"'").rstrip("/")
    bare = _ENDING.sub("", path.casefold())
    return [path, path.casefold(), bare, re.sub(r"^0*(\d+)(\.0)?$", r"\1", bare)]


def _ends(path: str) -> Iterator[str]:
    """The longest first."""
    return (path[each.end() :] for each in re.finditer("/", path))
