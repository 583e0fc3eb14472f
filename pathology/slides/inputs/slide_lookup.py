"""Where the slide is that a manifest's cell names."""

import functools
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from pathembed.pathology.file_names import spellings
from pathembed.pathology.slides.inputs.list_files import real
from pathembed.pathology.slides.inputs.name_index import NameIndex, comparable
from pathembed.pathology.slides.inputs.reference import split_scene
from pathembed.pathology.sources.picture.decoding import IMAGE_SUFFIXES
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.paths import StoragePath

FEATURE_SUFFIX = re.compile(r"(?i)\.(h5|pt)$")  # a table for training lists feature files
_PICTURES = set(IMAGE_SUFFIXES) - {".tif", ".tiff"}
_UUID = re.compile(r"(?i)[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_MOST_ENTRIES = 100_000  # below a manifest, which may lie in a home folder


class Located(NamedTuple):
    location: str
    problem: str = ""  # continues "Row 2 of list.csv"
    is_missing: bool = False
    inputs: tuple[str, ...] = ()  # the folders among the other inputs in which it was looked up


class SlideLookup:
    """`folders` gives those among the other inputs. It is called, and folders are listed, only when there is need."""

    def __init__(self, manifest: Path, folders: Callable[[], Mapping[str, StoragePath]], out: Path | None) -> None:
        self._home, self._folders, self._out = manifest.parent, folders, out
        self._beside = functools.cache(lambda folder: NameIndex(DiskPath(folder), is_deep=False))
        self.locate = functools.cache(self._locate)

    def path(self, text: str) -> Path:
        """From the manifest's folder, else from the working directory."""
        tries = [base / os.path.expanduser(each) for base in (self._home, Path.cwd()) for each in spellings(text)]  # noqa: PTH111  (never raises)
        return next((each for each in tries if exists(each)), tries[0])

    @functools.cached_property
    def _given(self) -> dict[str, NameIndex]:
        return {text: NameIndex(place, True, self._out) for text, place in self._folders().items()}

    @functools.cached_property
    def _below(self) -> NameIndex:
        return NameIndex(DiskPath(self._home), True, self._out, _MOST_ENTRIES)

    def _locate(self, text: str, is_id: bool = False, gdc_id: str = "") -> Located:
        if "://" in text:
            return Located(text)
        file = text if exists(self.path(text)) else split_scene(text)[0]
        found = self._download(file, gdc_id) if _UUID.fullmatch(gdc_id) else self._file(file, is_id)
        return found._replace(location=found.location + text.removeprefix(file))

    def _download(self, name: str, gdc_id: str) -> Located:
        """gdc-client saves a file as ID/NAME. People then move it, but under another ID it is another file."""
        if not (found := self._file(f"{gdc_id}/{name}", is_id=True)).is_missing:
            return found
        moved = self._file(name, is_id=True)
        folder = PurePosixPath(moved.location).parent.name
        return found if moved.is_missing or (folder != gdc_id and _UUID.fullmatch(folder)) else moved

    def _file(self, text: str, is_id: bool) -> Located:
        name = FEATURE_SUFFIX.sub("", text)
        path = self.path(name)
        is_companion = exists(Path(f"{path}.mrxs"))
        if exists(path) and not (is_id or is_companion or name != text):
            return Located(str(path))
        parts = PurePosixPath(spellings(name.strip("\"'").replace("\\", "/"))[0]).parts or (".",)
        near: list[StoragePath] = [DiskPath(path)] if os.path.isfile(path) else []  # noqa: PTH113  (never raises)
        folder = self.path(str(PurePosixPath(name.replace("\\", "/")).parent))
        near = near or (self._beside(folder).matches(parts[-1:]) if exists(folder) else [])
        is_relative = parts[0] != "/" and not parts[0].startswith("~") and ".." not in parts
        given = {each: index.matches(parts) for each, index in self._given.items()} if is_relative else {}
        places = _best([*(each for matches in given.values() for each in matches), *near], parts[-1])
        if not places and is_relative:  # a picture that merely shares its stem is some tool's mask or thumbnail
            places = [each for each in _best(self._below.matches(parts), parts[-1]) if _rank(each, parts[-1]) < 2]
        inputs = tuple(each for each, matches in given.items() if set(matches) & set(places))
        if len(places) == 1:
            return Located(str(places[0]), inputs=inputs)
        if places:
            shown = " or ".join(map(str, places[:3]))
            return Located(str(path), f"names {text!r}, which could be {shown}. Give its path.", inputs=inputs)
        return Located(str(path), self._not_found(text, path, is_relative), is_missing=True)

    def _not_found(self, text: str, path: Path, is_relative: bool) -> str:
        if not is_relative:
            return f"names {path}, which does not exist."
        indexes = [*self._given.values(), self._below]
        places = " or ".join(map(str, dict.fromkeys([*map(str, self._folders().values()), str(self._home)])))
        problem = f"names {text!r}, which does not exist as a slide in or below {places}."
        if other := next(filter(None, (each.with_other_zeros(text) for each in indexes)), None):
            return f"{problem} If it means {other}, it was taken for a number: format the column as text."
        remedy = "Correct or remove the row, or name the slides' folder after the manifest."
        return " ".join([problem, *(each.problem for each in indexes if each.problem), remedy])


def exists(path: Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110  (never raises)


def _rank(place: StoragePath, name: str) -> int:
    """A file of that very name, then a slide with that stem, then a picture with it."""
    if comparable(place.name) == comparable(name) and not place.is_folder():
        return 0
    return 2 if place.suffix in _PICTURES else 1


def _best(places: list[StoragePath], name: str) -> list[StoragePath]:
    """Those of the best rank, each once. A folder stands for the files in it."""
    rank = min((_rank(each, name) for each in places), default=0)
    distinct: dict[str, StoragePath] = {}
    for each in places:
        if _rank(each, name) == rank and each.parent not in places:
            distinct.setdefault(real(each), each)
    return list(distinct.values()) or [each for each in places if each.is_folder()][:1]
