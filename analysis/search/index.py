"""The codes of many slides in memory. It proposes candidates, whose exact cosines come from the files."""

import itertools
import math
import threading
from collections.abc import Collection
from typing import NamedTuple

import faiss
import numpy as np
from numpy.typing import NDArray

from pathembed.analysis.search.patches import Patches
from pathembed.analysis.search.quantiser import Codes, Quantiser, faiss_threads
from pathembed.model.arrays import Vectors

_ROW_BITS = 32  # of a vector's ID; the rest is its slide's number
_LEAST_LISTS = 32
_SCANNED = 96  # codes that a query is compared with, times the root of their number
_SCANNED_FOR_A_CANDIDATE = 5


class Candidates(NamedTuple):
    among: set[Patches]  # the slides that are indexed
    slides: list[Patches]  # of each candidate, the likeliest first
    rows: list[int]


class _Member(NamedTuple):
    number: int
    list_sizes: NDArray[np.int32]

    def selector(self) -> faiss.IDSelectorRange:
        return faiss.IDSelectorRange(self.number << _ROW_BITS, (self.number + 1) << _ROW_BITS)


class Index:
    """Threads may share it."""

    def __init__(self, quantiser: Quantiser) -> None:
        self.quantiser, self._index, self._lock = quantiser, quantiser.empty_index(), threading.Lock()
        self._members: dict[Patches, _Member] = {}
        self._numbers, self._list_sizes = itertools.count(), np.zeros(len(quantiser.centroids), np.int64)

    def __contains__(self, patches: Patches) -> bool:
        return patches in self._members

    def add(self, patches: Patches, codes: Codes) -> None:
        with self._lock, faiss_threads(1):
            member = _Member(next(self._numbers), self.quantiser.list_sizes(codes))
            self._index.add_sa_codes(codes, (member.number << _ROW_BITS) + np.arange(len(codes)))
            self._members[patches] = member
            self._list_sizes += member.list_sizes

    def keep_only(self, slides: Collection[Patches]) -> None:
        with self._lock, faiss_threads(1):
            for patches in self._members.keys() - slides:
                member = self._members.pop(patches)
                self._index.remove_ids(member.selector())
                self._list_sizes -= member.list_sizes

    def candidates(self, query: Vectors, count: int, without: Patches | None) -> Candidates:
        rotated = np.einsum("i,ij", query, self.quantiser.rotation)[None]  # BLAS would wake all its threads
        with self._lock, faiss_threads(1):
            sizes, parameters = self._list_sizes, faiss.SearchParametersIVF()
            if left_out := without and self._members.get(without):
                own = left_out.selector()  # faiss holds plain pointers to both
                parameters.sel = others = faiss.IDSelectorNot(own)  # noqa: F841
                sizes = sizes - left_out.list_sizes  # the nearest lists may hold nothing but its patches
            _, (lists,) = self._index.quantizer.search(rotated, len(sizes))
            wanted = max(_SCANNED * math.isqrt(sizes.sum()), _SCANNED_FOR_A_CANDIDATE * count)
            parameters.nprobe = max(_LEAST_LISTS, int(np.searchsorted(sizes[lists].cumsum(), wanted)) + 1)
            _, (ids,) = self._index.search(rotated, count, params=parameters)
            slides = {member.number: patches for patches, member in self._members.items()}
        numbers, rows = np.divmod(ids[ids >= 0], 1 << _ROW_BITS)
        return Candidates(set(slides.values()), [slides[each] for each in numbers.tolist()], rows.tolist())
