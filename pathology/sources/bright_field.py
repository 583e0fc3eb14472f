"""Whether what a file holds is one plane of bright-field colour, whichever format it is in."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pathembed.pathology.errors import NotBrightFieldError, SlideError
from pathembed.pathology.source import Pixels, Source
from pathembed.pathology.sources.sample_regions import spread_over

_COLOURS = {(255, 0, 0): 0, (0, 255, 0): 1, (0, 0, 255): 2}
_COLOUR_NAMES = {"r": 0, "red": 0, "g": 1, "green": 1, "b": 2, "blue": 2}
_PLAIN_NAME = re.compile(r"(?i)(channel|chan|ch|c|band|sample)?[\W_\d]*|.*(bright|\bbf\b|\btl\b|\brgb\b|h&e).*")
_DYE = re.compile(r"(?i)dapi|hoechst|fitc|tritc|\bcy ?[2-7]|alexa|\baf ?\d{3}|[gyr]fp|mcherry|opal ?\d|texas|rhodamin")
_FLUORESCENT_WORDS = re.compile(r"(?i)fluoresc|confocal|multiphoton|sted\b|tirf|lightsheet|spim")
_SPOTS_ACROSS = 5


@dataclass(frozen=True)
class Channel:
    name: str = ""
    colour: tuple[int, int, int] | None = None  # that it is shown in
    method: str = ""  # whatever the file says of illumination, contrast and acquisition
    has_dye: bool = False  # a fluorophore, or a wavelength of excitation


def fluorescence(evidence: str) -> NotBrightFieldError:
    return NotBrightFieldError(
        f"The image is fluorescence ({evidence}). The encoder knows only bright-field slides, in RGB or 8-bit grey."
    )


def too_many_channels(count: int, what: str = "channels") -> NotBrightFieldError:
    return NotBrightFieldError(
        f"The image has several channels ({count} {what}), and they are not stated to be red, green and blue. "
        "If it is a bright-field slide, export it as RGB."
    )


def require_no_fluorescence(channels: Sequence[Channel]) -> None:
    if any(each.has_dye or _DYE.search(each.name) or _FLUORESCENT_WORDS.search(each.method) for each in channels):
        names = ", ".join(each.name[:40] or "unnamed" for each in channels[:5])
        raise fluorescence(f"{len(channels)} channel{'s' * (len(channels) > 1)}: {names}")


def require_plain_samples(kind: str, bits: int, is_grey: bool) -> None:
    """`kind` is numpy's letter for the type."""
    if kind != "u" or bits > 16:
        what = {"f": "floating-point", "i": "signed"}.get(kind, "wide")
        raise NotBrightFieldError(f"The image has {what} samples of {bits} bits. Convert it to 8-bit RGB.")
    if is_grey and bits > 8:
        raise NotBrightFieldError(
            f"The image is grey with {bits} bits, and does not say which values are black and white. "
            "If it is bright-field, convert it to 8 bits."
        )


def require_one(count: int, what: str) -> None:
    if count > 1:
        raise NotBrightFieldError(f"The image has {count} {what}. Export one of them.")


def rgb_order(channels: Sequence[Channel], warnings: list[str]) -> list[int]:
    """Which of separately stored channels are red, green and blue; or the one that is grey."""
    if len(channels) == 1:
        return [0]
    by_name = [_COLOUR_NAMES.get(each.name.strip().lower(), -1) for each in channels]
    by_colour = [_COLOURS.get(each.colour or (0, 0, 0), -1) for each in channels]
    if sorted(by_name) == [0, 1, 2]:
        return [by_name.index(each) for each in range(3)]
    if len(channels) == 3 and all(_PLAIN_NAME.fullmatch(each.name) for each in channels):
        if sorted(by_colour) == [0, 1, 2]:
            return [by_colour.index(each) for each in range(3)]
        if {each.colour for each in channels} <= {None, (255, 255, 255)}:
            warnings.append("The image has three channels that name no colours. They were read as red, green and blue.")
            return [0, 1, 2]
    raise too_many_channels(len(channels))


def choose_plane(count: int, plane: int, warnings: list[str]) -> int:
    """`plane` means nothing to a slide that is no stack."""
    if count <= 1:
        return 0
    if plane >= count:
        raise SlideError(f"--plane is {plane}, but the slide's focal planes count from 0 to {count - 1}.")
    warnings.append(f"The slide is a z-stack of {count} focal planes, and plane {plane} was embedded. See --plane.")
    return plane


def require_bright(coarsest: Source, is_deep: bool, is_split: bool) -> None:
    """Looks at pixels, where a header cannot tell: how many of 16 bits are used, and what three channels are."""
    if not is_deep and not is_split:
        return
    seen = np.stack(list(coarsest.read(spread_over(coarsest.size, _SPOTS_ACROSS))))
    scanned = seen[(seen < 255).any(axis=-1)]  # a missing tile reads as white
    if is_deep and scanned.size and (most := scanned.max()) < 64 and (most or scanned.size > seen.size / 2):
        raise NotBrightFieldError(
            f"The image has 16 bits a sample but uses at most {14 if most >= 16 else 12 if most else 8}, so it "
            "would read as dark. Convert it to 8 bits."
        )
    if is_split and is_dark(seen):
        raise fluorescence("its three channels are dark, where glass would be bright")


def is_dark(pixels: Pixels) -> bool:
    """Pure black and pure white do not count: both stand for what was not scanned."""
    darkest, lightest = pixels.min(axis=-1), pixels.max(axis=-1)
    scanned = darkest[(lightest > 0) & (darkest < 255)]
    return bool(scanned.size and np.percentile(scanned, 75) < 32)
