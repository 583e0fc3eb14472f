"""The choices that shape a slide's features."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args

from pathembed.model.options import PATCH_SIZE
from pathembed.net.policy import StorePolicy
from pathembed.pathology.errors import SlideError

Format = Literal["h5", "stamp", "dicom"]

LEAST_TISSUE, LEAST_IN_MASK = 0.15, 0.5  # of a patch's area, unless `min_tissue` is given


@dataclass(frozen=True)
class SlideOptions:
    mpp: float = 0.5
    slide_mpp: float | None = None  # of level 0, in place of what the slide says
    overlap: int = 0  # pixels of the patch
    icc: str = "NONE"
    mask: Path | None = None
    all_patches: bool = False
    formats: tuple[Format, ...] = ("h5",)
    level_uid: str | None = None  # this DICOM level at its own scale, in place of `mpp`
    frames: tuple[tuple[str, int], ...] = ()  # only patches on these: instance UID, and index from 0
    uid_salt: str = ""  # keeps the DICOM results of separate jobs apart
    default_mpp: float | None = None  # of level 0, for a slide that states none
    plane: int = 0  # of a z-stack
    min_tissue: float | None = None  # the share of a patch that must be tissue, or inside the mask
    keep_ink: bool = False
    has_preview: bool = True

    def __post_init__(self) -> None:
        for name, value in (("--mpp", self.mpp), ("--slide-mpp", self.slide_mpp), ("--default-mpp", self.default_mpp)):
            if value is not None and not 0 < value < math.inf:
                raise SlideError(f"{name} is {value}. Give microns per pixel, such as 0.5.")
        if self.overlap not in range(PATCH_SIZE):
            raise SlideError(f"--overlap is {self.overlap}. Give whole pixels, from 0 to {PATCH_SIZE - 1}.")
        if self.plane not in range(2**31):
            raise SlideError(f"--plane is {self.plane}. Give the number of a focal plane, counted from 0.")
        if self.min_tissue is not None and not 0 <= self.min_tissue <= 1:
            raise SlideError(f"--min-tissue is {self.min_tissue}. Give a share of a patch, from 0 to 1.")
        if unknown := set(self.formats) - set(get_args(Format)):
            raise SlideError(f"{unknown.pop()!r} is not a format. Choose from {', '.join(get_args(Format))}.")
        if self.mask and self.all_patches:
            raise SlideError("--mask and --all contradict each other. Give one.")


@dataclass(frozen=True)
class StoreAccess:
    token: str | None = field(default=None, repr=False)
    token_file: Path | None = None
    token_command: str | None = field(default=None, repr=False)
    timeout: float = StorePolicy.timeout
    retry_seconds: float = 300  # for which a store's outage is waited out
    requester_pays: bool = False  # for buckets
