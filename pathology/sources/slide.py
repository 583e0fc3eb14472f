"""What a reader makes of a file: its scenes, and each of them opened as a slide."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

from pathembed.dicom_io.instance import Instance
from pathembed.dicom_io.level import Level
from pathembed.pathology.errors import SlideError
from pathembed.pathology.source import Size, Source
from pathembed.pathology.storage.paths import StoragePath

_LONGEST_SIDE, _MOST_PIXELS = 2_000_000, 5e11  # a whole mount at 40x has 400,000 x 300,000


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
    unfetched: tuple[Size, Instance] | None = None  # level 0, where only its size and header are at hand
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

    def under(self, size: Size, header: Instance) -> Slide:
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

    files: tuple[StoragePath, ...]  # all that it is read from; it is named after the first
    open: Callable[[int], AbstractContextManager[Slide]]  # at a focal plane
    title: str = ""


@dataclass(frozen=True)
class Contents:
    format: str
    reader: str
    scenes: list[Scene]
    asides: list[str] = field(default_factory=list)  # labels, overviews and the like, which are never embedded
    warnings: list[str] = field(default_factory=list)
    companion: StoragePath | None = None  # a file without pixels, that alone says what the scenes' files are
    scenes_may_differ: bool = True  # in whether they are bright-field


def require_plausible_size(size: Size) -> None:
    if max(size) > _LONGEST_SIDE or size[0] * size[1] > _MOST_PIXELS:
        raise SlideError(f"The header claims {size[0]:,} x {size[1]:,} pixels, more than any slide has. It is damaged.")
