"""The best hits for one query so far, by exact cosines of the vectors in the files."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from pathembed.analysis.search.patches import Hit, Patches
from pathembed.model.arrays import Vectors
from pathembed.pathology.errors import FeatureFileError

_LEAST_CANDIDATES, _CANDIDATES_FOR_A_HIT = 80, 8
_MOST_DOUBLINGS = 4


class Ranking:
    def __init__(self, query: Vectors, top: int) -> None:
        self.query, self._top, self._first_candidates = query, top, max(_LEAST_CANDIDATES, _CANDIDATES_FOR_A_HIT * top)
        self.most_candidates = self._first_candidates << _MOST_DOUBLINGS
        self.failures: dict[Patches, FeatureFileError] = {}
        self._hits: list[Hit] = []

    @property
    def hits(self) -> list[Hit]:
        return sorted(self._hits, key=lambda each: (-each.similarity, each.patches.entry.name, each.row))[: self._top]

    def add_slide(self, patches: Patches) -> None:
        try:
            cosines = patches.similarities(self.query)
        except FeatureFileError as error:
            self.failures[patches] = error
            return
        rows = np.flatnonzero(cosines >= np.partition(cosines, at := max(0, len(cosines) - self._top))[at])
        rows = rows[np.argsort(-cosines[rows], kind="stable")[: self._top]]
        self._add(patches, rows.tolist(), cosines[rows])

    def add_candidates(self, candidates: Sequence[tuple[Patches, int]]) -> None:
        """The likeliest first. More are read until all hits are from the first third of those read.

        The index ranks them less well, the less the query is like anything in the cohort.
        """
        start, stop = 0, self._first_candidates
        while start < len(candidates):
            rows = defaultdict(list)
            for patches, row in sorted(candidates[start:stop], key=lambda each: each[1]):
                rows[patches].append(row)
            for patches, theirs in rows.items():
                try:
                    self._add(patches, theirs, np.vecdot(patches.vectors(np.array(theirs)), self.query))
                except FeatureFileError as error:
                    self.failures[patches] = error
            if {(each.patches, each.row) for each in self.hits} <= set(candidates[: stop // 3]):
                return
            start, stop = stop, 2 * stop

    def _add(self, patches: Patches, rows: Iterable[int], cosines: Vectors) -> None:
        found = zip(rows, cosines.clip(-1, 1).tolist(), strict=True)
        self._hits += (Hit(patches, row, round(cosine, 6)) for row, cosine in found)
        if len(self._hits) > 4 * self._top:
            self._hits = self.hits
