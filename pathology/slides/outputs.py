"""A slide's features in each format. HDF5's own locks are off: they fail on some network file systems."""

import importlib.metadata
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dicom_io.annotations import Provenance, annotation_instance, derived_uid
from model.encoder import ModelInfo
from model.engine import PATCH_SIZE
from pathology.slides.grid import Grid
from pathology.slides.preview import draw_preview
from pathology.slides.selection import Selection
from pathology.slides.workspace import VectorLog
from pathology.sources.slide import Slide

H5_PATH = "{name}.h5"
FORMAT_VERSION = 1
_MEASUREMENTS_IN_AN_INSTANCE = 4_000_000  # 16 MB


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
        }


Scratch = Callable[[int], Path]
Written = Iterator[tuple[str, Path]]  # a final path within the output folder, and the file that is to have it


def _h5(features: Features, scratch: Scratch) -> Written:
    """TRIDENT's and CLAM's layout."""
    grid = features.grid
    with h5py.File(scratch(0), "w", locking=False) as file:
        file.attrs.update(features.provenance)
        _vectors(file, "features", features.vectors).attrs.update(name=features.name, encoder=features.model.model)
        file.create_dataset("coords", data=features.coords).attrs.update(
            name=features.name,
            patch_size=PATCH_SIZE,
            patch_size_level0=grid.patch_size_level0,
            level0_magnification=_magnification(grid.slide_mpp[0]),
            target_magnification=_magnification(grid.mpp),
            overlap=PATCH_SIZE - grid.step,
            level0_width=features.slide.size[0],
            level0_height=features.slide.size[1],
        )
    yield H5_PATH.format(name=features.name), scratch(0)


def _stamp(features: Features, scratch: Scratch) -> Written:
    with h5py.File(scratch(0), "w", locking=False) as file:
        file.attrs.update(features.provenance, extractor=features.model.model, unit="um", feat_type="tile")
        file.attrs.update(tile_size_um=PATCH_SIZE * features.grid.mpp, tile_size_px=PATCH_SIZE)
        _vectors(file, "feats", features.vectors)
        file.create_dataset("coords", data=(features.coords * features.grid.slide_mpp).astype(np.float32))
    yield f"stamp/{features.name}.h5", scratch(0)


def _dicom(features: Features, scratch: Scratch) -> Written:
    assert features.slide.header
    model, grid, origins = features.model, features.grid, features.selection.origins
    provenance = Provenance(model.model, model.model_sha256, model.precision, grid.mpp, features.icc)
    boxes = np.hstack([grid.at_level0(origins), grid.at_level0(origins + PATCH_SIZE)]).astype(float)
    step, series_uid = max(1, _MEASUREMENTS_IN_AN_INSTANCE // model.dimensions), derived_uid(features.key)
    for number, vectors in zip(itertools.count(1), features.vectors.blocks(step)):
        part = boxes[(number - 1) * step : number * step]
        instance = annotation_instance(features.slide.header, part, vectors, provenance, series_uid, number)
        instance.save_as(scratch(number), enforce_file_format=True)
        yield f"dicom/{features.name}.{number:03}.dcm", scratch(number)


def _preview(features: Features, scratch: Scratch) -> Written:
    draw_preview(features.selection, features.grid, features.vectors).save(scratch(0), "PNG")
    yield f"{features.name}.png", scratch(0)


WRITERS: dict[str, Callable[[Features, Scratch], Written]] = {
    "h5": _h5,
    "stamp": _stamp,
    "dicom": _dicom,
    "preview": _preview,
}


def _vectors(file: h5py.File, name: str, vectors: VectorLog) -> h5py.Dataset:
    dataset, start = file.create_dataset(name, (vectors.count, vectors.dimensions), np.float32), 0
    for block in vectors.blocks():
        dataset[start : start + len(block)] = block
        start += len(block)
    return dataset


def _magnification(mpp: float) -> float:
    """By convention 20x is 0.5 µm a pixel. Tools expect the nominal figure, not 20.04."""
    exact = 10 / mpp
    return next((nominal for nominal in (80, 60, 40, 20, 10, 5) if abs(exact / nominal - 1) <= 0.1), round(exact, 3))
