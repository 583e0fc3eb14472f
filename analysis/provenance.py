"""What made some vectors, and whether they may meet others."""

import statistics
from collections.abc import Mapping
from dataclasses import dataclass, replace

from pathembed.analysis.errors import MismatchError, Warnings
from pathembed.pathology.slides.grid import CLOSE_ENOUGH

# A level is read as it is when it is this near to the scale that was asked for, on either side.
_SAME_SCALE = (1 + CLOSE_ENOUGH) / (1 - CLOSE_ENOUGH) + 1e-3


@dataclass(frozen=True)
class Provenance:
    """What is not known is None."""

    dimensions: int
    model: str | None = None
    model_sha256: str | None = None
    precision: str | None = None
    icc: str | None = None
    patch_um: float | None = None
    mpp: float | None = None

    @property
    def encoder(self) -> str:
        sha256 = f"SHA-256 {self.model_sha256[:12]}, " if self.model_sha256 else ""
        return f"{self.model or 'an unnamed encoder'} ({sha256}{self.dimensions} dimensions)"

    @property
    def scale(self) -> str:
        if not self.patch_um:
            return "patches of an unknown scale"
        return f"patches of {self.patch_um:.4g} µm" + (f" at {self.mpp:.3g} µm a pixel" if self.mpp else "")


def require_alike(named: Mapping[str, Provenance], warnings: Warnings) -> Provenance:
    """What they have in common. The keys say whose each is, such as "the classifier a.safetensors".

    Raises MismatchError, which names both sides. What cannot be compared is a warning.
    """
    if not all(each.model_sha256 for each in named.values()):  # one set of weights can have several names
        _require_same("model", named)
    for field in ("dimensions", "model_sha256", "icc"):
        _require_same(field, named)
    scaled = sorted((each.patch_um, name) for name, each in named.items() if each.patch_um)
    if scaled and scaled[-1][0] / scaled[0][0] > _SAME_SCALE:
        small, large = scaled[0][1], scaled[-1][1]
        raise MismatchError(
            f"The scales differ: {small} has {named[small].scale}, and {large} has {named[large].scale}. "
            "Embed both with the same --mpp and --patch-size, or --patch-um."
        )
    for field, what in (("model", "encoder"), ("patch_um", "scale")):
        if unknown := [name for name, each in named.items() if not getattr(each, field)]:
            warnings.add(f"The {what} of {_first_of(unknown)} is not known, so it cannot be checked against others.")
    unhashed = [name for name, each in named.items() if each.model and not each.model_sha256]
    if unhashed and _distinct("model_sha256", named):
        warnings.add(
            f"The encoder of {_first_of(unhashed)} has no hash, so only its name was compared. "
            "Its pooling and preprocessing may differ."
        )
    if len(precisions := _distinct("precision", named)) > 1:
        (first, one), (second, other), *_ = precisions.items()
        warnings.add(f"The precisions differ, which changes vectors a little: {one} is {first}, and {other} {second}.")
    return _common(named)


def _first_of(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1:,} more" if names[1:] else "")


def _distinct(field: str, named: Mapping[str, Provenance]) -> dict[object, str]:
    """Each known value, and the first that has it."""
    values: dict[object, str] = {}
    for name, each in named.items():
        if value := getattr(each, field):
            values.setdefault(value, name)
    return values


def _require_same(field: str, named: Mapping[str, Provenance]) -> None:
    if len(values := _distinct(field, named)) < 2:
        return
    one, other, *_ = values.values()
    if field == "icc":
        raise MismatchError(
            f"The colour targets differ: {one} has {named[one].icc}, and {other} has {named[other].icc}. "
            "Embed both with the same --icc. A slide without a colour profile always has NONE."
        )
    raise MismatchError(
        f"The encoders differ: {one} is of {named[one].encoder}, and {other} is of {named[other].encoder}. "
        "Embed both with the same --model and --pooling."
    )


def _common(named: Mapping[str, Provenance]) -> Provenance:
    def median(values: list[float | None]) -> float | None:
        return statistics.median(known) if (known := [each for each in values if each]) else None

    every = list(named.values())
    return replace(
        max(every, key=lambda each: (bool(each.model_sha256), bool(each.model))),
        icc=next((each.icc for each in every if each.icc), None),
        patch_um=median([each.patch_um for each in every]),
        mpp=median([each.mpp for each in every]),
    )
