"""The patches of one feature file: where each lies, and its vector."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pathembed.analysis.feature_sets import describe
from pathembed.analysis.placement import squares_of
from pathembed.model.arrays import Vectors
from pathembed.pathology.errors import FeatureFileError
from pathembed.pathology.features.readers import read_outline
from pathembed.pathology.features.rows import Stamp, VectorRows

_VALUES_TO_SCAN = 250_000  # at once, which stay in the processor's cache
_VALUES_TO_CODE = 4_000_000


@dataclass(frozen=True)
class Hit:
    patches: Patches
    row: int
    similarity: float

    def as_json(self) -> dict[str, Any]:
        return {"slide": self.patches.entry.name, **self.patches.place_as_json(self.row), "similarity": self.similarity}


class Patches:
    """One version of a file. What reads vectors raises FeatureFileError if it has changed since, or is damaged."""

    def __init__(self, path: Path) -> None:
        self.stamp, outline = Stamp.of(path), read_outline(path)
        self.entry, self.squares = describe(path, outline), squares_of(outline.file)
        self.names = outline.file.names  # of cut tiles

    def place_as_json(self, row: int) -> dict[str, Any]:
        unplaced = {"x": None, "y": None}
        if not self.squares:
            return unplaced | ({"name": self.names[row]} if self.names else {"row": row})
        x, y = self.squares.corners[row].round(3).tolist()
        return unplaced | {"x_um": x, "y_um": y} if self.squares.in_microns else {"x": x, "y": y}

    def place_as_text(self, row: int) -> str:
        """What follows the colon in --like."""
        if not self.squares:
            return self.names[row] if self.names else f"#{row}"
        x, y = self.squares.corners[row].round(3).tolist()
        return f"{x:.10g},{y:.10g}um" if self.squares.in_microns else f"{x},{y}"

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
