"""What a reader makes of a file: its scenes, and each of them opened as a slide."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

from dicom_io.instance import Instance
from dicom_io.level import Level
from pathology.places.place import Place
from pathology.source import Size, Source


@dataclass(frozen=True)
class SlideLevel:
    source: Source
    downsample: tuple[float, float]  # level-0 pixels to one of this level's, across and down
    dicom: Level | None = None


@dataclass(frozen=True)
class Slide:
    levels: Sequence[SlideLevel]  # finest first
    mpp: tuple[float, float] | None  # of level 0, as the slide states it
    warnings: list[str] = field(default_factory=list)  # a source may add to them as it reads
    scanned_origin: tuple[int, int] = (0, 0)  # where QuPath puts its own origin
    unfetched: "tuple[Size, Instance] | None" = None  # level 0, where only its size and header are at hand
    scanned_size: Size | None = None  # of the area that QuPath shows, where that is not the whole image
    mpp_source: str = ""  # where the file states its scale

    @property
    def size(self) -> Size:
        return self.unfetched[0] if self.unfetched else self.levels[0].source.size

    @property
    def header(self) -> Instance | None:
        if self.unfetched:
            return self.unfetched[1]
        return self.levels[0].dicom.first if self.levels[0].dicom else None

    def under(self, size: Size, header: Instance) -> "Slide":
        """These levels as the coarser part of a pyramid, so that coordinates are still in its level 0."""
        across, down = size[0] / self.size[0], size[1] / self.size[1]
        levels = [
            replace(each, downsample=(each.downsample[0] * across, each.downsample[1] * down)) for each in self.levels
        ]
        mpp = self.mpp and (self.mpp[0] / across, self.mpp[1] / down)
        return replace(self, levels=levels, mpp=mpp, unfetched=(size, header))


@dataclass(frozen=True)
class Scene:
    """One scan of tissue."""

    files: tuple[Place, ...]  # all that it is read from; it is named after the first
    open: Callable[[int], AbstractContextManager[Slide]]  # at a focal plane
    title: str = ""


@dataclass(frozen=True)
class Contents:
    format: str
    reader: str
    scenes: list[Scene]
    asides: list[str] = field(default_factory=list)  # labels, overviews and the like, which are never embedded
    warnings: list[str] = field(default_factory=list)


def levels_of(sources: Sequence[Source]) -> list[SlideLevel]:
    """Finest first, less any that has another shape: a label often passes for a level."""
    base, *others = sorted(sources, key=lambda each: -each.size[0])
    factors = [(each, downsample(base.size, each.size)) for each in others]
    return [SlideLevel(base, (1, 1)), *(SlideLevel(each, (factor, factor)) for each, factor in factors if factor)]


def downsample(base: Size, level: Size) -> float | None:
    """As OpenSlide has it, so that coordinates agree with other toolkits'. None if it is no smaller copy."""
    across, down = base[0] / level[0], base[1] / level[1]
    is_alike = abs(across / down - 1) <= 0.01 + 2 / min(level)
    return (across + down) / 2 if is_alike and min(across, down) > 1 else None
