"""A slide as a run needs it: how it is known again, opened and read."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

from pathembed.pathology.slides.given_patches import GivenPatches
from pathembed.pathology.slides.grid import Cut, Origins
from pathembed.pathology.source import Pixels
from pathembed.pathology.sources.slide import Slide

Progress = Callable[[int, int], object]  # patches done, and in all; 0 and 0 while they are being chosen


@dataclass(frozen=True)
class SlideInput:
    name: str
    identity: str  # where it is
    fingerprint: str  # what it holds
    open: Callable[[], AbstractContextManager[Slide]]
    plain_name: str = ""  # which it keeps in a folder where it has it from a run without its namesakes
    patches: GivenPatches | None = None
    location: str = ""  # by which it can be found again
    read: Callable[[Slide, Cut, Origins], Iterator[Pixels]] = lambda slide, cut, origins: cut.patches(slide, origins)
