"""A slide before it is opened."""

import dataclasses
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from pathembed.pathology.digest import digest
from pathembed.pathology.file_names import as_file_name, as_text
from pathembed.pathology.storage.paths import StoragePath

_MAX_NAME_BYTES = 180
_SCENE = re.compile(r"(.*) \(scene ([1-9]\d{0,5})\)", re.DOTALL)


def file_name(text: str) -> str:
    """Safe on any file system and in any locale, and never a path."""
    name = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", as_text(text)).strip(" .")
    return as_file_name(name.encode(errors="replace")[:_MAX_NAME_BYTES].decode(errors="ignore")) or "slide"


def split_scene(text: str) -> tuple[str, int | None]:
    """A location, and the scene that it names."""
    match = _SCENE.fullmatch(text)
    return (match[1], int(match[2])) if match else (text, None)


@dataclass(frozen=True)
class Reference:
    """Enough to open a slide in another process."""

    kind: Literal["file", "dicom files", "dicomweb", "unusable"]
    location: str  # as shown to the user
    name: str
    files: tuple[StoragePath, ...] = ()
    url: str = field(default="", repr=False)  # may hold a password
    instance_uid: str | None = None  # picks a series' other region, or one of its photographs
    series_uid: str = ""  # tells apart series in one folder
    companion: StoragePath | None = None  # the one of its files that describes it, if that is not the first
    index: int = 0  # among a file's scenes
    scene: int = 1  # as the user counts them: the first is the one that has the plain name
    is_unasked: bool = field(default=False, compare=False)  # a later scene, found beside the first
    plain_name: str = ""  # what it is called in a run without its namesakes
    slide_mpp: float | None = None
    mask: Path | None = None
    problem: str = ""  # why it is unusable

    @classmethod
    def unusable(cls, location: str, problem: object) -> Reference:
        """Stands in a cohort for an input that fails, so that it fails alone."""
        return cls("unusable", location, file_name(Path(location).stem), problem=str(problem))

    @property
    def identity(self) -> str:
        return digest(as_text(self.location), self.instance_uid, self.series_uid)

    def as_scene(self, number: int) -> Reference:
        if number == 1:
            return self
        location = f"{self.location} (scene {number})"
        return dataclasses.replace(self, location=location, scene=number, is_unasked=True).called(self.name)

    def with_regions(self, uids: list[str]) -> list[Reference]:
        """A DICOM series' widest scan region, and its others."""
        return [self, *(dataclasses.replace(self, instance_uid=uid).as_scene(n) for n, uid in enumerate(uids, 2))]

    def called(self, name: str) -> Reference:
        return dataclasses.replace(self, name=file_name(name) + f"-scene-{self.scene}" * (self.scene > 1))
