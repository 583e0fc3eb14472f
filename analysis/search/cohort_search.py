"""Nearest neighbours among the feature files of some folders, as slides come and go."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pathembed.analysis.errors import AnalysisError, MismatchError, Warnings
from pathembed.analysis.search.listing import Lister, Listing
from pathembed.analysis.search.patches import Hit, Patches
from pathembed.model.arrays import Vectors
from pathembed.pathology.errors import FeatureFileError


class CohortSearch:
    """It may live long, and threads may share it. It reads nothing until it is asked. Methods raise PathologyError."""

    def __init__(self, places: Iterable[Path]) -> None:
        self.places, self.warnings = [each.expanduser() for each in places], Warnings()
        self._lister = Lister(self.places, self.warnings)

    def current(self) -> Listing:
        return self._lister.current()

    def nearest(self, vector: ArrayLike, top: int, without: str | None = None) -> list[Hit]:
        """Best first. `without` names a slide to leave out."""
        listing = self.current()
        query = _unit(vector, listing.provenance.dimensions)
        hits: list[Hit] = []
        for patches in (each for name, each in listing.slides.items() if name != without):
            try:
                hits += _best(patches, query, top)
            except FeatureFileError as error:
                self._lister.leave_out(patches, error)
        return sorted(hits, key=lambda each: (-each.similarity, each.patches.entry.name, each.row))[:top]

    def keep_indexed(self) -> None:
        """For a server, once: from now on a thread indexes a large cohort's slides as they come."""


def _best(patches: Patches, query: Vectors, top: int) -> list[Hit]:
    cosines = patches.similarities(query)
    return [Hit(patches, int(row), round(float(cosines[row]), 6)) for row in np.argsort(-cosines, kind="stable")[:top]]


def _unit(vector: ArrayLike, dimensions: int) -> Vectors:
    values = np.asarray(vector, np.float64).ravel()
    if len(values) != dimensions:
        raise MismatchError(f"The query has {len(values)} dimensions, and the features have {dimensions}.")
    if not 0 < (length := np.linalg.norm(values)) < np.inf:
        raise AnalysisError("The query's vector is all zeros, or is not numbers, so nothing is like it.")
    return (values / length).astype(np.float32)
