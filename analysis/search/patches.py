"""The patches of one feature file: where each lies, and its vector."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pathembed.analysis.errors import NotFoundError
from pathembed.analysis.feature_sets import describe
from pathembed.analysis.placement import usual_step
from pathembed.model.arrays import Vectors
from pathembed.pathology.errors import FeatureFileError
from pathembed.pathology.features.readers import read_outline
from pathembed.pathology.features.rows import Stamp, VectorRows

_VALUES_TO_SCAN = 250_000  # at once, which stay in the processor's cache
_VALUES_TO_CODE = 4_000_000


@dataclass(frozen=True)
class Hit:
    patches: "Patches"
    row: int
    similarity: float

    def as_json(self) -> dict[str, Any]:
        return {"slide": self.patches.entry.name, **self.patches.place(self.row), "similarity": self.similarity}


class Patches:
    """One version of a file. What reads vectors raises FeatureFileError if it has changed since, or is damaged."""

    def __init__(self, path: Path) -> None:
        self.stamp, outline = Stamp.of(path), read_outline(path)
        self.entry, file = describe(path, outline), outline.file
        self.coords, self.names = file.coords, file.names  # [N,2] in level-0 pixels; of cut tiles
        self.coords_um = file.coords_um if file.coords is None else None  # all that STAMP's own files have

    @functools.cached_property
    def side(self) -> int | None:
        """In level-0 pixels. Where the file does not say, as CLAM's do not, the usual step between patches."""
        if self.entry.side or self.coords is None:
            return self.entry.side
        return round(usual_step(self.coords) or 0) or None

    def place(self, row: int) -> dict[str, Any]:
        if self.coords is not None:
            return dict(zip("xy", self.coords[row].tolist(), strict=True))
        unplaced = {"x": None, "y": None}
        if self.names is not None:
            return unplaced | {"name": self.names[row]}
        if self.coords_um is not None:
            return unplaced | dict(zip(("x_um", "y_um"), self.coords_um[row].round(3).tolist(), strict=True))
        return unplaced | {"row": row}

    def place_as_text(self, row: int) -> str:
        """What follows the colon in --like."""
        place = self.place(row)
        forms = {"name": "{name}", "x_um": "{x_um:.10g},{y_um:.10g}um", "row": "#{row}", "x": "{x},{y}"}
        return next(form for key, form in forms.items() if key in place).format(**place)

    def row_at(self, x: float, y: float, *, in_microns: bool = False) -> int:
        """Of the patches that hold the point, the one whose centre is nearest. Raises NotFoundError."""
        corners, side = (self.coords_um, self.entry.provenance.patch_um) if in_microns else (self.coords, self.side)
        name, unit = self.entry.name, "um" * in_microns
        if corners is None:
            raise NotFoundError(f"The features of {name} have no places in {unit or 'level-0 pixels'}. {self.naming}")
        offsets, side = np.subtract((x, y), corners), side or 1
        if in_microns:  # a corner that was printed was rounded
            offsets = offsets + 0.01
        distances = np.hypot(*(offsets - side / 2).T)
        if len(holding := np.flatnonzero(((offsets >= 0) & (offsets < side)).all(axis=1))):
            return int(holding[distances[holding].argmin()])
        left, top = corners[distances.argmin()].tolist()
        raise NotFoundError(
            f"No patch of {name} holds the point {x:.10g},{y:.10g}{unit}: it is glass, or outside the slide. "
            f"The nearest patch is at {left:.10g},{top:.10g}{unit}."
        )

    @property
    def naming(self) -> str:
        """How a user names one of these patches."""
        return f"Name one of its patches as in {self.entry.name}:{self.place_as_text(0)}"

    def vector(self, row: int) -> Vectors:
        """[D], of length 1."""
        vector: Vectors = self.vectors(np.array([row]))[0]
        return vector

    def vectors(self, rows: NDArray[np.int64]) -> Vectors:
        """[N,D], each of length 1. The rows must ascend."""
        return self._units(self.stored.take(rows))

    def blocks(self) -> Iterator[Vectors]:
        """All the vectors, each of length 1."""
        return map(self._units, self.stored.blocks(_VALUES_TO_CODE))

    def similarities(self, vector: Vectors) -> Vectors:
        """[N]: the cosine of each patch with a vector of length 1."""
        measured = ((block, self._lengths(block)) for block in self.stored.blocks(_VALUES_TO_SCAN))
        return np.concatenate([np.vecdot(block, vector) / lengths for block, lengths in measured])

    @functools.cached_property
    def stored(self) -> VectorRows:
        """The vectors at their own lengths, as a classifier takes them."""
        return VectorRows(self.entry.path, self.stamp, (self.entry.rows, self.entry.provenance.dimensions))

    def _units(self, vectors: Vectors) -> Vectors:
        return vectors / self._lengths(vectors)[:, None]

    def _lengths(self, vectors: Vectors) -> Vectors:
        """A vector of zeros gets a cosine of 0."""
        with np.errstate(over="ignore", invalid="ignore"):
            lengths: Vectors = np.sqrt(np.vecdot(vectors, vectors))
        if not np.isfinite(lengths).all():
            raise FeatureFileError(f"{self.entry.path} has values that are not numbers. Embed it again.")
        return np.where(lengths > 0, lengths, np.float32(1))
