"""Vectors from all over a cohort, which set the colours that its slides share."""

import contextlib
import functools

import cv2
import numpy as np

from pathembed.analysis.errors import AnalysisError
from pathembed.analysis.search.listing import Listing
from pathembed.model.arrays import Vectors
from pathembed.pathology.errors import FeatureFileError
from pathembed.pathology.features.preview import colour_axes

_MOST_SLIDES, _MOST_VECTORS = 64, 4096
_CLUSTERS = 7  # as many as there are colours that all readers can tell apart


class CohortSample:
    """The same files give the same sample."""

    def __init__(self, listing: Listing) -> None:
        """Raises MismatchError if the files differ in what made them."""
        self.provenance, slides, parts = listing.provenance, list(listing.slides.values()), []
        slides, random = slides[:: -(-len(slides) // _MOST_SLIDES)], np.random.default_rng(0)
        for each in slides:
            count = min(each.entry.rows, _MOST_VECTORS // len(slides))
            with contextlib.suppress(FeatureFileError):  # that slide's own page says so
                parts.append(each.vectors(np.sort(random.choice(each.entry.rows, count, replace=False))))
        if not parts:
            raise AnalysisError("None of the feature files can be read. Embed the slides again.")
        self.vectors: Vectors = np.concatenate(parts)  # each of length 1

    @functools.cached_property
    def axes(self) -> Vectors:
        return colour_axes(self.vectors)

    @functools.cached_property
    def centres(self) -> Vectors:
        """[K,D], by k-means, the largest cluster first."""
        cv2.setRNGSeed(1)
        count, until = min(_CLUSTERS, len(self.vectors)), (cv2.TERM_CRITERIA_MAX_ITER, 20, 0.0)
        if count == 1:
            return self.vectors
        _, labels, centres = cv2.kmeans(self.vectors, count, np.empty(0, np.int32), until, 1, cv2.KMEANS_PP_CENTERS)
        return np.asarray(centres, np.float32)[np.argsort(-np.bincount(np.ravel(labels), minlength=count))]
