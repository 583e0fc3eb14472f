"""Nearest neighbours among the feature files of some folders, as slides come and go."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pathembed.analysis.errors import AnalysisError, MismatchError, Warnings
from pathembed.analysis.feature_sets import output_folder_of
from pathembed.analysis.provenance import Provenance, require_alike
from pathembed.analysis.search.listing import Lister, Listing
from pathembed.analysis.search.patches import Hit
from pathembed.analysis.search.ranking import Ranking
from pathembed.model import threads
from pathembed.model.arrays import Vectors
from pathembed.pathology.errors import PathologyError

if TYPE_CHECKING:
    from pathembed.analysis.search.index import Index
    from pathembed.analysis.search.indexing import Indexer

log = logging.getLogger(__name__)

MOST_EXACT = 50_000_000  # values: 130,000 vectors of 384
_IDLE_SECONDS = 5
_ATTEMPTS = 2  # a file may turn out damaged, or change, while it is searched


class CohortSearch:
    """It may live long, and threads may share it. It reads nothing until it is asked. Methods raise PathologyError.

    A slide that the index does not hold is searched exactly, so no answer is stale.
    """

    def __init__(self, places: Iterable[Path], most_exact: int = MOST_EXACT) -> None:
        self.places, self.warnings = [each.expanduser() for each in places], Warnings()
        self._lister, self._most_exact = Lister(self.places, self.warnings), most_exact
        self._indexer: Indexer | None = None
        self._indexed: Listing | None = None
        self._indexing, self._wake, self._has_thread = threading.Lock(), threading.Event(), False

    @property
    def out(self) -> Path:
        """The first place's output folder, which keeps what belongs to the whole cohort."""
        first = self.places[0]
        return output_folder_of(first / "any.h5" if first.is_dir() else first)

    def current(self, fresh: bool = False) -> Listing:
        return self._lister.current(fresh)

    def nearest(
        self,
        vector: ArrayLike,
        top: int,
        without: str | None = None,
        between: Callable[[], object] = lambda: None,
        made_by: Provenance | None = None,
    ) -> list[Hit]:
        """Best first. `without` names a slide to leave out. `between` is called between slides, and may raise.

        `made_by` is the cohort's provenance when the vector was made, since when its files may have been replaced.
        """
        for _ in range(_ATTEMPTS):
            listing = self.current()
            if made_by and made_by != listing.provenance:
                require_alike(
                    {"the query": made_by, "the cohort, which has just changed,": listing.provenance}, Warnings()
                )
            ranking = Ranking(_unit(vector, listing.provenance.dimensions), top)
            self._rank(ranking, listing, without, between)
            for patches, error in ranking.failures.items():
                self._lister.leave_out(patches, error)
            if not ranking.failures:
                break
        return ranking.hits

    def keep_indexed(self) -> None:
        """For a server, once: from now on a thread indexes a large cohort's slides as they come."""

        def loop() -> None:
            while True:
                self._wake.clear()
                try:
                    with contextlib.suppress(PathologyError):  # each search reports it
                        self._update_index(self.current())
                except Exception:
                    log.exception("Indexing failed, and will be tried again. Searches are exact meanwhile")
                self._wake.wait(_IDLE_SECONDS)

        self._has_thread = True
        threading.Thread(target=loop, name="search index", daemon=True).start()

    def _rank(self, ranking: Ranking, listing: Listing, without: str | None, between: Callable[[], object]) -> None:
        left_out = listing.slides.get(without or "")
        slides = [each for each in listing.slides.values() if each is not left_out]
        if (index := self._index_for(listing)) and ranking.most_candidates < listing.rows:
            found = index.candidates(ranking.query, ranking.most_candidates, left_out)
            ranking.add_candidates(
                [each for each in zip(found.slides, found.rows, strict=True) if listing.has(each[0])]
            )
            slides = [each for each in slides if each not in found.among]
        for patches in slides:
            between()
            ranking.add_slide(patches)

    def _index_for(self, listing: Listing) -> Index | None:
        if not self._has_thread:
            self._update_index(listing)
        elif listing is not self._indexed:
            self._wake.set()
        if not self._indexer or not (index := self._indexer.index) or not self._is_large(listing):
            return None
        index.keep_only(self.current().slides.values())
        return index if any(each in index for each in listing.slides.values()) else None

    def _is_large(self, listing: Listing) -> bool:
        return listing.rows * listing.provenance.dimensions > self._most_exact

    def _update_index(self, listing: Listing) -> None:
        with self._indexing:
            if listing is not self._indexed and self._is_large(listing):
                from pathembed.analysis.search.indexing import Indexer  # small cohorts need not wait for faiss

                self._indexer = self._indexer or Indexer(self.out, self.warnings, self._lister.leave_out)
                self._indexer.update(listing, 1 if self._has_thread else threads.count(), self._has_thread)
            self._indexed = listing


def _unit(vector: ArrayLike, dimensions: int) -> Vectors:
    values = np.asarray(vector, np.float64).ravel()
    if len(values) != dimensions:
        raise MismatchError(f"The query has {len(values)} dimensions, and the features have {dimensions}.")
    if not 0 < (length := np.linalg.norm(values)) < np.inf:
        raise AnalysisError("The query's vector is all zeros, or is not numbers, so nothing is like it.")
    return (values / length).astype(np.float32)
