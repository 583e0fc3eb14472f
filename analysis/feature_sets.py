"""The feature files that a user names: one for each slide, described without reading its vectors."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pathembed.analysis.errors import AnalysisError, Warnings
from pathembed.analysis.provenance import Provenance, require_alike
from pathembed.pathology.errors import FeatureFileError, NoFeaturesError
from pathembed.pathology.features.feature_file import FeatureFile
from pathembed.pathology.features.readers import Outline, read_feature_file, read_outline
from pathembed.pathology.file_names import as_text
from pathembed.pathology.slides.outputs.output_folder import STATE_FOLDER
from pathembed.pathology.source import Point

_LAYOUTS = ("", "h5_files", "stamp", "dicom", "pt_files")  # folders of one slide's copies; the fullest first
_ROOT_ONLY = "lost+found"  # at the top of a mounted disk
_FEATURES = re.compile(r"(.+)\.(?:h5|hdf5|pt|001\.dcm)", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class Entry:
    """A slide's feature file, or a file of cut tiles."""

    path: Path
    name: str  # the file's, and not the one inside it: users rename files, and their tables follow
    rows: int
    provenance: Provenance
    is_tiles: bool = False
    side: int | None = None  # of a patch, in level-0 pixels; None if the file does not place its patches in them
    slide_size: tuple[float, float] | None = None
    slide_mpp: float | None = None
    scanned_origin: Point | None = None  # where QuPath counts from, if the file says

    @property
    def folder(self) -> Path:
        """The output folder, which has the slide's preview and record."""
        return output_folder_of(self.path)

    def read(self) -> FeatureFile:
        """Raises FeatureFileError."""
        file = read_feature_file(self.path)
        if file.features.shape != (self.rows, self.provenance.dimensions):
            raise FeatureFileError(f"{self.path} changed while it was in use. Run again.")
        if not np.isfinite(file.features.sum()):
            raise FeatureFileError(f"{self.path} has values that are not numbers. Embed it again.")
        return file


@dataclass(frozen=True)
class FeatureSet:
    entries: list[Entry]  # by name
    problems: dict[Path, str]  # files that cannot be used, and why

    def provenance(self, warnings: Warnings) -> Provenance:
        """Raises MismatchError if the files differ in it."""
        return require_alike({str(each.path): each.provenance for each in self.entries}, warnings)

    def whole(self) -> FeatureSet:
        if self.problems:
            first, *others = self.problems.values()
            raise AnalysisError(first + f" {len(others):,} more files cannot be used." * bool(others))
        return self


def describe(path: Path, outline: Outline | None = None) -> Entry:
    """Raises FeatureFileError."""
    file, rows, places = outline or read_outline(path)
    if not rows or not (dimensions := file.features.shape[1]):
        raise FeatureFileError(f"{path} holds no vector. Embed it again, or move it away.")
    mpp = file.mpp or places.nominal_mpp
    microns = file.patch_um or (mpp * places.patch_size if mpp and places.patch_size else None)
    return Entry(
        path,
        name_of(path),
        rows,
        Provenance(dimensions, file.model, file.model_sha256, file.precision, file.icc, microns, mpp),
        file.names is not None,
        file.patch_size_level0 if file.coords is not None else None,
        places.slide_size,
        places.slide_mpp or (file.patch_um / side if file.patch_um and (side := file.patch_size_level0) else None),
        places.scanned_origin,
    )


def find_features(
    places: Iterable[Path], *, may_be_empty: bool = False, describe: Callable[[Path], Entry] = describe
) -> FeatureSet:
    """Files, and folders to any depth. Raises AnalysisError if there is nothing, or two files have one name."""
    entries: dict[str, Entry] = {}
    problems: dict[Path, str] = {}
    places = [each.expanduser() for each in places]
    for copies in _copies(places):
        for path in copies:
            try:
                entry = describe(path)
            except FeatureFileError as error:
                if isinstance(error, NoFeaturesError) and path not in places:
                    continue  # a folder may also hold files of coordinates
                problems[path] = str(error)
                break
            if twin := entries.get(entry.name):
                require_alike({str(each.path): each.provenance for each in (twin, entry)}, Warnings())
                raise AnalysisError(f"{twin.path} and {path} have one name. Name one folder, or rename one file.")
            entries[entry.name] = entry
            break
    if not entries and not may_be_empty:
        FeatureSet([], problems).whole()
        raise AnalysisError(
            f"There is no feature file in {', '.join(map(str, places)) or 'an empty list'}. "
            "Make some with `pathembed embed` or `pathembed patches`."
        )
    return FeatureSet([entries[name] for name in sorted(entries)], problems)


def candidates(place: Path) -> Iterable[Path]:
    """Every file that `find_features` would consider, without opening any."""
    return _walk(place, set()) if place.is_dir() else [place]


def name_of(path: Path) -> str:
    return as_text(match[1] if (match := _FEATURES.fullmatch(path.name)) else path.stem)


def output_folder_of(path: Path) -> Path:
    folder = path.absolute().parent
    return folder.parent if folder.name in _LAYOUTS and not (folder / STATE_FOLDER).is_dir() else folder


def _copies(places: list[Path]) -> list[list[Path]]:
    """Each slide's files in the formats that it has, the fullest first."""

    def rank(path: Path) -> tuple[bool, int]:
        folder = path.absolute().parent.name
        return path.suffix == ".pt", _LAYOUTS.index(folder) if folder in _LAYOUTS else 0

    copies = defaultdict(list)
    for path in sorted((each for place in places for each in candidates(place)), key=rank):
        copies[output_folder_of(path).resolve(), name_of(path)].append(path)
    return sorted(copies.values())


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    seen.add(folder.resolve())
    try:
        items = sorted(os.scandir(folder), key=lambda each: each.name)
    except FileNotFoundError:  # removed since its parent was listed
        return
    except OSError as error:
        raise AnalysisError(f"{folder} cannot be listed: {error.strerror}.") from error
    for item in (each for each in items if not each.name.startswith(".") and each.name != _ROOT_ONLY):
        path = folder / item.name
        if path.is_dir() if item.is_symlink() else item.is_dir():
            yield from () if path.resolve() in seen else _walk(path, seen)
        elif _FEATURES.fullmatch(item.name) and (path.suffix != ".dcm" or folder.name == "dicom"):
            yield path
