"""The state that the viewer's routes share. A URL only ever chooses among the slides that the folder names."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from pathembed.analysis.classifiers.classifier import Classifier, Prediction
from pathembed.analysis.errors import AnalysisError, Warnings
from pathembed.analysis.layers.cohort_sample import CohortSample
from pathembed.analysis.marks.mark_files import MarkFiles
from pathembed.analysis.placement import Placement, needs_slide, place, require_on_slide
from pathembed.analysis.provenance import require_alike
from pathembed.analysis.search.cohort_search import CohortSearch
from pathembed.analysis.search.patches import Patches
from pathembed.analysis.thumbnails import thumbnail_of
from pathembed.net.cache import Cache
from pathembed.pathology.errors import FAILURES
from pathembed.pathology.slides.outputs.open_slides import OpenSlides
from pathembed.pathology.sources.slide import Slide
from pathembed.serving.web.json_bodies import printable

if TYPE_CHECKING:
    from pathembed.analysis.marks.teaching import Teaching


class Cohort:
    """Methods raise any of FAILURES."""

    def __init__(self, search: CohortSearch, slides: OpenSlides, classifiers: Sequence[Classifier]) -> None:
        self.search, self.slides, self.classifiers = search, slides, classifiers
        self._samples = Cache(1, math.inf, lambda _: 1)
        self._placements = Cache(32_000_000, math.inf, lambda each: each[0].corners.nbytes if each[0] else 1000)
        self._predictions = Cache(32_000_000, math.inf, lambda each: each.patches.nbytes)

    def find(self, name: str) -> Patches:
        """Also by the spelling that a page has of a name that is no text."""
        listing = self.search.current()
        escaped = (each for key, each in listing.slides.items() if printable(key) == name)
        return listing.find(name) or next(escaped, None) or listing.slide(name)

    def sample(self) -> CohortSample:
        listing = self.search.current()
        return self._samples.get(listing, lambda: CohortSample(listing))

    @contextlib.contextmanager
    def slide(self, patches: Patches) -> Iterator[Slide]:
        entry = patches.entry
        held = self.slides.hold(entry.folder, entry.name, entry.slide_size, patches.stamp)
        try:
            if patches.squares and not entry.slide_size:
                require_on_slide(entry, patches.squares, held.slide)
            yield held.slide
        except FAILURES:
            self.slides.forget(entry.folder, entry.name, patches.stamp)
            raise

    def placement(self, patches: Patches) -> Placement:
        return self.placement_and_doubts(patches)[0]

    def placement_and_doubts(self, patches: Patches) -> tuple[Placement, Warnings]:
        """Our own files say all of it, so their slides are not opened."""
        entry, recorded, slide = patches.entry, self.slides.recorded, None
        if entry.is_tiles:
            raise AnalysisError(f"{entry.name} holds cut tiles, so there is no slide to show.")

        def read() -> tuple[Placement | None, Warnings]:
            found = place(entry, patches.squares, recorded, slide, doubts := Warnings())
            if found and not (slide or entry.slide_size) and (kept := thumbnail_of(entry)):
                found = dataclasses.replace(found, size=kept.extent)  # the patches cover only a part of it
            return found, doubts

        with contextlib.ExitStack() as stack:
            if needs_slide(entry, recorded):
                with contextlib.suppress(*FAILURES):
                    slide = stack.enter_context(self.slide(patches))
            placement, doubts = self._placements.get((patches, slide is None), read)
        if not placement:
            raise AnalysisError(f"The features of {entry.name} do not say where their patches lie. Embed it again.")
        return placement, doubts

    def prediction(self, patches: Patches, classifier: Classifier) -> Prediction:
        entry = patches.entry
        require_alike(
            {f"the classifier {classifier.name}": classifier.provenance, entry.name: entry.provenance}, Warnings()
        )
        return self._predictions.get((patches, classifier.sha256), lambda: classifier.predict(entry.read().features))

    @functools.cached_property
    def teaching(self) -> Teaching:
        from pathembed.analysis.marks.teaching import Teaching  # the first picture need not wait for matplotlib

        return Teaching(MarkFiles(self.search.out), self.placement)
