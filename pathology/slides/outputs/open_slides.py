"""An output folder's slides, kept open for a server that reads a little of them again and again."""

import contextlib
import weakref
from collections.abc import Hashable, Sequence
from pathlib import Path

from pathembed.net.cache import Cache
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.outputs.recorded_slides import RecordedSlides
from pathembed.pathology.source import Extent
from pathembed.pathology.sources.picture.source import Picture
from pathembed.pathology.sources.slide import Slide

_HELD_BYTES, _BYTES_OF_A_SLIDE = 600_000_000, 40_000_000
_OPEN_SECONDS = 3600
_LOOK_AGAIN_SECONDS = 30  # a slide may be put back, or replaced


class HeldSlide:
    """The slide closes with the last reference to this, so never under a read."""

    def __init__(self, opening: contextlib.AbstractContextManager[Slide]) -> None:
        stack = contextlib.ExitStack()
        self.slide = stack.enter_context(opening)
        weakref.finalize(self, stack.close)

    @property
    def weight(self) -> int:
        source = self.slide.levels[0].source
        return max(_BYTES_OF_A_SLIDE, source.pixels.nbytes if isinstance(source, Picture) else 0)


class OpenSlides:
    def __init__(self, opener: Opener, moved_to: Sequence[str]) -> None:
        self._opener, self._moved_to = opener, moved_to
        self._held = Cache(_HELD_BYTES, _OPEN_SECONDS, lambda each: each.weight)
        self._recorded = Cache(1, _LOOK_AGAIN_SECONDS, lambda _: 1)

    @property
    def recorded(self) -> RecordedSlides:
        return self._recorded.get(None, lambda: RecordedSlides(self._opener, self._moved_to))

    def hold(self, out: Path, name: str, size: Extent | None, version: Hashable) -> HeldSlide:
        """`version` changes when the name may mean another slide. Raises any of FAILURES."""
        return self._held.get((out, name, version), lambda: HeldSlide(self.recorded.open(out, name, size)))

    def forget(self, out: Path, name: str, version: Hashable) -> None:
        """After a read has failed, so that the slide is looked for again."""
        self._held.forget((out, name, version))
        self._recorded.clear()
