"""Brings the index up to date with a listing: only slides that are new or changed are read."""

import logging
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pathembed.analysis.errors import Warnings
from pathembed.analysis.search.index import Index
from pathembed.analysis.search.index_files import IndexFiles
from pathembed.analysis.search.listing import Listing
from pathembed.analysis.search.patches import Patches
from pathembed.analysis.search.quantiser import Quantiser, faiss_threads, sample_size
from pathembed.pathology.errors import FeatureFileError

log = logging.getLogger(__name__)

_MOST_GROWTH = 4  # times the vectors that the centroids were drawn from; then they are drawn again
_REPORT_SECONDS = 10


class Indexer:
    """One thread at a time may update it, while others search `index`."""

    def __init__(self, out: Path, warnings: Warnings, leave_out: Callable[[Patches, Exception], None]) -> None:
        self.files, self._leave_out = IndexFiles(out, warnings), leave_out
        self.index: Index | None = None

    def update(self, listing: Listing, threads: int, even_if_not_kept: bool) -> None:
        """To code a slide for one query alone would take longer than to search it exactly."""
        slides = list(listing.slides.values())
        with self.files.claimed(), faiss_threads(threads):
            may_code = self.files.is_writable or even_if_not_kept
            if not (quantiser := self._quantiser(listing, may_code)):
                return
            if not self.index or self.index.quantiser.id != quantiser.id:
                self.index = Index(quantiser)
            self.index.keep_only(slides)
            self.files.prune(slides)
            waiting = []
            for patches in (each for each in slides if each not in self.index):
                if (codes := self.files.codes(patches, quantiser)) is None:
                    waiting.append(patches)
                else:
                    self.index.add(patches, codes)
            self._code(waiting if may_code else [], self.index)
            log.info("The search index holds %d of %d slides", sum(each in self.index for each in slides), len(slides))

    def _quantiser(self, listing: Listing, may_train: bool) -> Quantiser | None:
        slides, total = listing.slides.values(), listing.rows
        if kept := self.files.quantiser(listing.provenance):
            quantiser, trained_on = kept
            known = sum(each.entry.rows for each in slides if self.files.version_key(each) in trained_on)
            if total <= _MOST_GROWTH * known or not may_train:
                return quantiser
        return self._train(listing, total) if may_train else None

    def _train(self, listing: Listing, total: int) -> Quantiser | None:
        log.info("Making a search index of %s vectors in %s", f"{total:,}", self.files.folder)
        slides, start, filled = list(listing.slides.values()), 0, 0
        chosen = np.sort(np.random.default_rng(0).choice(total, sample_size(total), replace=False))
        sample = np.empty((len(chosen), listing.provenance.dimensions), np.float32)
        for patches in slides:
            first, last = np.searchsorted(chosen, [start, start + patches.entry.rows])
            try:
                sample[filled : filled + last - first] = patches.vectors(chosen[first:last] - start)
                filled += last - first
            except FeatureFileError as error:
                self._leave_out(patches, error)
            start += patches.entry.rows
        if not filled:
            return None
        self.files.save_quantiser(quantiser := Quantiser.train(sample[:filled]), listing.provenance, slides)
        return quantiser

    def _code(self, slides: list[Patches], index: Index) -> None:
        reported = time.monotonic()
        for done, patches in enumerate(slides):
            if time.monotonic() > reported + _REPORT_SECONDS:
                log.info("Indexing: %d of %d slides", done, len(slides))
                reported = time.monotonic()
            try:
                codes = index.quantiser.encode(patches.blocks())
            except FeatureFileError as error:
                self._leave_out(patches, error)
                continue
            self.files.save_codes(patches, index.quantiser, codes)
            index.add(patches, codes)
