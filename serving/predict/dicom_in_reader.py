"""A DICOM instance's patches, fetched and decoded by a reader process."""

import contextlib
import functools
import time
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field

from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.web.client import DicomWeb
from pathembed.net.policy import StorePolicy
from pathembed.pathology.colour import NO_TARGET
from pathembed.pathology.patches import View
from pathembed.pathology.source import Extent, Pixels, Point, Size
from pathembed.pathology.sources.dicom.source import DicomSource, tile_cache
from pathembed.serving.predict.dicom_levels import NamedLevels
from pathembed.serving.web.service import Service

_tiles = functools.cache(tile_cache)
_stores: dict[str, DicomWeb] = {}  # of a reader process, for its service's one policy


@dataclass(frozen=True)
class WantedLevel:
    policy: StorePolicy
    named: NamedLevels
    uid: str
    stored_size: Size
    size: Extent
    patch_size: int  # as a patch is cut
    input_size: int  # as the encoder takes it
    colour_target: str


@dataclass
class _Report:
    met_fragments: bool = False
    stages: list[tuple[str, float]] = field(default_factory=list)

    @contextlib.contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.stages.append((stage, time.perf_counter() - began))


def read_in_process(
    service: Service, wanted: WantedLevel, source: DicomSource, origins: Sequence[Point]
) -> Iterator[Pixels]:
    """The source and the metrics learn what they would have from reading here."""
    with service.readers.reading(functools.partial(_read, wanted, origins)) as reading:
        yield from reading.patches()
    source.met_fragments = reading.result.met_fragments
    for stage, seconds in reading.result.stages:
        service.metrics.observe_stage(stage, seconds)


def _read(wanted: WantedLevel, origins: Sequence[Point]) -> Generator[Pixels, None, _Report]:
    if (key := repr(wanted.policy)) not in _stores:
        _stores[key] = DicomWeb(wanted.policy)
    (series, levels), report = wanted.named.open(_stores[key]), _Report()
    source = DicomSource(series, levels[wanted.uid], None, _tiles(), report.timed)
    view = View(source, wanted.size, side=wanted.patch_size, input_size=wanted.input_size, timed=report.timed)
    view = view.in_colours(wanted.colour_target)
    if source.size != wanted.stored_size or bool(view.conversion) != (wanted.colour_target != NO_TARGET):
        raise DicomError(f"Instance {wanted.uid} has just been replaced in the store. Try again in five minutes.")
    yield from view.patches(origins)
    report.met_fragments = source.met_fragments
    return report
