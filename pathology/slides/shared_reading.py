"""A slide's patches, read by several processes. Each opens the slide, and takes every Nth band of columns."""

import contextlib
import functools
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from pathembed.pathology.errors import SlideError
from pathembed.pathology.reader_processes.pool import ReaderProcesses
from pathembed.pathology.slides.grid import Cut, Origins
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.inputs.reference import Reference
from pathembed.pathology.slides.options import StoreAccess
from pathembed.pathology.source import Pixels
from pathembed.pathology.sources.slide import Slide
from pathembed.pathology.storage.disk import DiskPath

_BAND_PATCHES = 8  # a tile across a band's edge is decoded twice
_LEAST_PATCHES = 256  # for each process, to repay opening the slide there


@dataclass(frozen=True)
class SlideAddress:
    reference: Reference
    access: StoreAccess
    fingerprint: str
    plane: int

    @property
    def is_read_in_place(self) -> bool:
        """Others may need a temporary copy, which each process would make anew."""
        return all(isinstance(each, DiskPath) for each in self.reference.files)


@dataclass(frozen=True)
class SharedReading:
    address: SlideAddress
    processes: ReaderProcesses

    def patches(self, slide: Slide, cut: Cut, origins: Origins) -> Iterator[Pixels]:
        """In the order of the origins. What the readers warn of is added to the slide's warnings."""
        count = min(len(self.processes), len(origins) // _LEAST_PATCHES)
        if not count or not self.address.is_read_in_place:
            yield from cut.patches(slide, origins)
            return
        shares = (origins[:, 0] // (cut.side * _BAND_PATCHES)).astype(int) % count
        with contextlib.ExitStack() as running:
            works = {n: functools.partial(_read, self.address, cut, origins[shares == n]) for n in np.unique(shares)}
            readings = {share: running.enter_context(self.processes.reading(work)) for share, work in works.items()}
            streams = {share: reading.patches_ahead() for share, reading in readings.items()}
            yield from (next(streams[share]) for share in shares.tolist())
            for share, reading in readings.items():
                next(streams[share], None)
                slide.warnings.extend([each for each in reading.result if each not in slide.warnings])


def _read(address: SlideAddress, cut: Cut, origins: Origins) -> Generator[Pixels, None, list[str]]:
    with Opener(address.access) as opener:
        if opener.fingerprint(address.reference) != address.fingerprint:
            raise SlideError(f"{address.reference.location} changed while it was read. Run again.")
        with opener.open(address.reference, address.plane) as slide:
            yield from cut.patches(slide, origins)
            return slide.warnings
