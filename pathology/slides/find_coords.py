"""Which file of --coords is a slide's."""

import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from pathembed.pathology.errors import SlideError
from pathembed.pathology.features.feature_file import Places
from pathembed.pathology.features.readers import read_places
from pathembed.pathology.file_names import as_path, as_text
from pathembed.pathology.slides.given_patches import GivenPatches
from pathembed.pathology.slides.inputs.reference import Reference
from pathembed.pathology.slides.options import SlideOptions

_FOLDERS = ("", "patches", "h5_files", "stamp")  # below the one that is named
_FILES = ("{}_patches.h5", "{}.h5")


def find_given_patches(reference: Reference, options: SlideOptions) -> GivenPatches:
    """We name a file after its slide's name, which a manifest may give. The toolkits name it after the slide's file."""
    assert options.coords
    given, stems, subfolders = options.coords, _stems(reference), _subfolders(reference)
    names = _spellings([reference.name, reference.plain_name, *stems])
    path = given
    if given.is_dir():
        folders = [given / each for each in (*subfolders, *_FOLDERS)]
        if not (first := _first(folders, names)):
            raise SlideError(f"There are no coordinates for it in {given}: no {' or '.join(_files(names[:1]))}.")
        path = first if _is_ours(read_places(first)) else _first(folders, stems) or first
    places = read_places(path)
    if options.is_one_of_several and path.name not in _files(names) and places.name not in names:
        raise SlideError(f"There are no coordinates for it: {path} is for {places.name or path.stem}. Give a folder.")
    doubts = []
    if places.name and places.name not in (names if _is_ours(places) else stems or names):
        doubts.append(f"The coordinates in {path} were cut on a slide called {places.name}.")
    is_in_its_subfolder = path.parent in (given / each for each in subfolders)
    if reference.plain_name and reference.name not in path.name and not is_in_its_subfolder:
        if not places.slide_size:
            raise SlideError(f"Several slides are called {reference.plain_name}, and {path} does not show whose it is.")
        doubts.append(f"Several slides are called {reference.plain_name}, and only its size ties {path} to this one.")
    if not len((found := GivenPatches(path, places, doubts)).points):
        raise SlideError(f"{path} lists no patches.")
    return found


def _is_ours(places: Places) -> bool:
    return places.slide_mpp is not None  # which no toolkit states


def _first(folders: list[Path], names: list[str]) -> Path | None:
    tries = (folder / file for folder in folders for file in _files(names))
    return next((each for each in tries if os.path.isfile(each)), None)  # noqa: PTH113  (never raises)


def _files(names: list[str]) -> list[str]:
    return [as_path(form.format(name)) for name in names for form in _FILES]


def _stems(reference: Reference) -> list[str]:
    if reference.kind != "file" or reference.scene > 1:
        return []
    stem = PurePosixPath(reference.files[0].name).stem
    return _spellings([stem, re.sub(r"(?i)\.ome$", "", stem)])


def _subfolders(reference: Reference) -> list[str]:
    """STAMP repeats the folders that lie between its `wsi_dir` and a slide. The longest come first."""
    parts = PurePosixPath(str(reference.files[0].parent)).parts[1:] if reference.kind == "file" else ()
    return ["/".join(parts[start:]) for start in range(len(parts))]


def _spellings(names: Iterable[str]) -> list[str]:
    texts = [as_text(each) for each in names if each]
    return list(
        dict.fromkeys([*texts, *(unicodedata.normalize(form, each) for each in texts for form in ("NFC", "NFD"))])
    )
