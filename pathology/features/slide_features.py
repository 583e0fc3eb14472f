"""A slide's vectors with all that any format says about them."""

import importlib.metadata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pathembed.model.encoder import ModelInfo
from pathembed.pathology.features.vector_log import VectorLog
from pathembed.pathology.slides.grid import Grid
from pathembed.pathology.slides.tissue.patch_selection import Selection
from pathembed.pathology.sources.slide import Slide

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Features:
    name: str
    slide: Slide
    grid: Grid
    selection: Selection
    vectors: VectorLog
    model: ModelInfo
    icc: str  # the target that was applied
    key: str

    @property
    def coords(self) -> np.ndarray:
        return self.grid.at_level0(self.selection.origins)

    @property
    def provenance(self) -> dict[str, Any]:
        return {
            "pathembed_format": FORMAT_VERSION,
            "pathembed_version": importlib.metadata.version("pathembed"),
            "model": self.model.model,
            "model_sha256": self.model.model_sha256,
            "precision": self.model.precision,
            "mpp": self.grid.mpp,
            "slide_mpp": self.grid.slide_mpp[0],
            "icc": self.icc,
            "scanned_x": self.slide.scanned_origin[0],
            "scanned_y": self.slide.scanned_origin[1],
        }


Scratch = Callable[[int], Path]
Written = Iterator[tuple[str, Path]]  # a final path within the output folder, and the file that is to have it
