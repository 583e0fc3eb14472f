"""The feature files that some places hold just now. A file is read again only when it has changed."""

import difflib
import functools
import threading
import time
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pathembed.analysis.errors import NotFoundError, Warnings, listed
from pathembed.analysis.feature_sets import Entry, FeatureSet, candidates, find_features
from pathembed.analysis.provenance import Provenance
from pathembed.analysis.search.patches import Patches
from pathembed.pathology.features.rows import Stamp

_FILES_CHECKED_EACH_TIME = 100
_SECONDS_A_FILE = 0.001  # between checks of more files than that
_RETRY_SECONDS = 60  # for a file that cannot be read, since the cause may pass


@dataclass(frozen=True, eq=False)
class Listing:
    """Never changes, so one request can rely on it."""

    slides: dict[str, Patches]  # by name, in order
    problems: dict[Path, str]  # files that cannot be used, and why

    @property
    def entries(self) -> list[Entry]:
        return [each.entry for each in self.slides.values()]

    @functools.cached_property
    def rows(self) -> int:
        return sum(each.rows for each in self.entries)

    @property
    def provenance(self) -> Provenance:
        """Raises MismatchError if the files differ in it, and NotFoundError if there are none."""
        return self._compared[0]

    @property
    def doubts(self) -> Sequence[str]:
        """What could not be compared between the files. Raises as `provenance` does."""
        return self._compared[1]

    @functools.cached_property
    def _compared(self) -> tuple[Provenance, Warnings]:
        if not self.slides:
            raise NotFoundError(
                next(iter(self.problems.values()), None)
                or "There is no feature file to search. Make some with `pathembed embed` or `pathembed patches`."
            )
        return FeatureSet(self.entries, {}).provenance(doubts := Warnings()), doubts

    def has(self, patches: Patches) -> bool:
        return self.slides.get(patches.entry.name) is patches

    def find(self, name: str) -> Patches | None:
        """macOS spells an accent in a file's name otherwise than a keyboard does."""
        spellings = name, *(unicodedata.normalize(form, name) for form in ("NFC", "NFD"))
        return next((self.slides[each] for each in spellings if each in self.slides), None)

    def slide(self, name: str) -> Patches:
        """Raises NotFoundError."""
        if found := self.find(name):
            return found
        for path, problem in self.problems.items():
            if path.stem == name:
                raise NotFoundError(problem)
        near = difflib.get_close_matches(name[:300], self.slides)
        hint = f"Did you mean {listed(near)}?" if near else f"They are of {listed(self.slides) or 'no slide'}."
        raise NotFoundError(f"The features have no slide named {name[:300]!r}. {hint}")


class Lister:
    def __init__(self, places: Sequence[Path], warnings: Warnings) -> None:
        self._places, self._warnings, self._lock = places, warnings, threading.Lock()
        self._listing = Listing({}, {})
        self._stamps: dict[Path, Stamp] | None = None
        self._check_at = self._retry_at = 0.0

    def current(self, fresh: bool = False) -> Listing:
        """Raises AnalysisError if a folder cannot be listed, or two files have one name.

        Unless `fresh`, many files are not checked again so soon.
        """
        with self._lock:
            if fresh or time.monotonic() >= self._check_at:
                stamps = {path: Stamp.of(path) for place in self._places for path in candidates(place)}
                if stamps != self._stamps or (self._listing.problems and time.monotonic() > self._retry_at):
                    self._adopt(self._read())
                    self._stamps = stamps
                if len(stamps) > _FILES_CHECKED_EACH_TIME:
                    self._check_at = time.monotonic() + len(stamps) * _SECONDS_A_FILE
            return self._listing

    def leave_out(self, patches: Patches, problem: Exception) -> None:
        """Of a file that was listed, and whose vectors then could not be read."""
        entry = patches.entry
        with self._lock:
            if Stamp.of(entry.path) != patches.stamp:
                self._check_at, self._stamps = 0, None
            elif self._listing.has(patches):
                others = {name: each for name, each in self._listing.slides.items() if each is not patches}
                self._adopt(Listing(others, self._listing.problems | {entry.path: str(problem)}))

    def _adopt(self, listing: Listing) -> None:
        self._listing, self._retry_at = listing, time.monotonic() + _RETRY_SECONDS
        if listing.slides:
            self._warnings.add(*(f"A file is left out of the search. {each}" for each in listing.problems.values()))

    def _read(self) -> Listing:
        known = {each.entry.path: each for each in self._listing.slides.values()}

        def describe(path: Path) -> Entry:
            if path not in known or known[path].stamp != Stamp.of(path):
                known[path] = Patches(path)
            return known[path].entry

        found = find_features(self._places, may_be_empty=True, describe=describe)
        return Listing({each.name: known[each.path] for each in found.entries}, found.problems)
