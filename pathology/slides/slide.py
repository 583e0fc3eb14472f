"""A slide before it is opened, and after."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from dicom_io.instance import Instance
from dicom_io.level import Level
from pathology.source import Size, Source

_MAX_NAME_BYTES = 180


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def file_name(text: str) -> str:
    """Safe on any file system, and never a path."""
    name = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", text).strip(" .")
    return name.encode(errors="replace")[:_MAX_NAME_BYTES].decode(errors="ignore") or "slide"


@dataclass(frozen=True)
class Reference:
    """Enough to open a slide in another process."""

    kind: Literal["file", "dicom files", "dicomweb", "object", "unusable"]
    location: str  # as shown to the user
    name: str
    paths: tuple[Path, ...] = ()
    url: str = field(default="", repr=False)  # may hold a password
    photograph_uid: str | None = None  # picks one of a series' separate images
    series_uid: str = ""  # tells apart series in one folder
    plain_name: str = ""  # what it is called in a run without its namesakes
    slide_mpp: float | None = None
    mask: Path | None = None
    problem: str = ""  # why it is unusable

    @classmethod
    def unusable(cls, location: str, problem: object) -> "Reference":
        """Stands in a cohort for an input that fails, so that it fails alone."""
        return cls("unusable", location, file_name(Path(location).stem), problem=str(problem))

    @property
    def identity(self) -> str:
        return digest(self.location, self.photograph_uid, self.series_uid)


@dataclass(frozen=True)
class SlideLevel:
    source: Source
    downsample: tuple[float, float]  # level-0 pixels to one of this level's, across and down
    dicom: Level | None = None


@dataclass(frozen=True)
class Slide:
    levels: Sequence[SlideLevel]  # finest first
    mpp: tuple[float, float] | None  # of level 0, as the slide states it
    warnings: Sequence[str] = ()
    scanned_origin: tuple[int, int] = (0, 0)  # where QuPath puts its own origin
    unfetched: "tuple[Size, Instance] | None" = None  # level 0, where only its size and header are at hand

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
        return Slide(
            levels, self.mpp and (self.mpp[0] / across, self.mpp[1] / down), self.warnings, unfetched=(size, header)
        )
