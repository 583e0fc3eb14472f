"""The choices that shape a slide's features."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, get_args

from pathembed.model.options import PATCH_SIZE
from pathembed.net.policy import StorePolicy
from pathembed.pathology.errors import SlideError

Format = Literal["h5", "stamp", "clam", "dicom"]

SIDES = range(16, 4097)  # that a patch may be cut at
LEAST_TISSUE, LEAST_IN_MASK = 0.15, 0.5  # of a patch's area, unless `min_tissue` is given
_CONTRADICTIONS = {
    "--mask": ["--all"],
    "--patch-um": ["--patch-size", "--mpp"],
    "--coords": ["--mask", "--overlap", "--min-tissue"],
}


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
    patch_size: int | None = None  # pixels at `mpp`; by default, the encoder's input size
    patch_um: float | None = None  # in place of `mpp` and `patch_size`
    coords: Path | None = None  # a file of patches to embed, or a folder of them
    is_one_of_several: bool = False  # slides, so that a file of coordinates must have its name
    input_size: int | None = None  # the encoder's, once that is known

    @property
    def side(self) -> int:
        return int(self.patch_size or self.input_size or PATCH_SIZE)

    @property
    def wanted_mpp(self) -> float:
        return self.patch_um / self.side if self.patch_um else self.mpp

    def for_encoder(self, input_size: int) -> SlideOptions:
        """Raises SlideError if the overlap is too large for it."""
        return replace(self, input_size=input_size)

    def __post_init__(self) -> None:
        for name, value in (("--mpp", self.mpp), ("--slide-mpp", self.slide_mpp), ("--default-mpp", self.default_mpp)):
            if value is not None and not 0 < value < math.inf:
                raise SlideError(f"{name} is {value}. Give microns per pixel, such as 0.5.")
        if self.patch_size is not None and self.patch_size not in SIDES:
            raise SlideError(f"--patch-size is {self.patch_size}. Give whole pixels, from {SIDES[0]} to {SIDES[-1]}.")
        if self.patch_um is not None and not 0 < self.patch_um < math.inf:
            raise SlideError(f"--patch-um is {self.patch_um}. Give a patch's side in microns, such as 256.")
        side = self.patch_size or self.input_size
        if self.overlap not in range(int(side or SIDES[-1])):
            bounds = f"to {side - 1}, since patches are cut at {side}" if side else "to less than a patch's side"
            raise SlideError(f"--overlap is {self.overlap}. Give whole pixels, from 0 {bounds}.")
        if self.plane not in range(2**31):
            raise SlideError(f"--plane is {self.plane}. Give the number of a focal plane, counted from 0.")
        if self.min_tissue is not None and not 0 <= self.min_tissue <= 1:
            raise SlideError(f"--min-tissue is {self.min_tissue}. Give a share of a patch, from 0 to 1.")
        if unknown := set(self.formats) - set(get_args(Format)):
            raise SlideError(f"{unknown.pop()!r} is not a format. Choose from {', '.join(get_args(Format))}.")
        self._refuse_contradictions()

    def _refuse_contradictions(self) -> None:
        given = {
            "--mask": self.mask,
            "--all": self.all_patches,
            "--patch-um": self.patch_um,
            "--patch-size": self.patch_size,
            "--mpp": self.mpp != SlideOptions.mpp,
            "--coords": self.coords,
            "--overlap": self.overlap,
            "--min-tissue": self.min_tissue is not None,
        }
        for flag, others in _CONTRADICTIONS.items():
            for other in others:
                if given[flag] and given[other]:
                    raise SlideError(f"{flag} and {other} contradict each other. Give one.")


@dataclass(frozen=True)
class StoreAccess:
    token: str | None = field(default=None, repr=False)
    token_file: Path | None = None
    token_command: str | None = field(default=None, repr=False)
    timeout: float = StorePolicy.timeout
    retry_seconds: float = 300  # for which a store's outage is waited out
    requester_pays: bool = False  # for buckets
