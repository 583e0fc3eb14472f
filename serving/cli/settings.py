"""The flags of the commands that run in a terminal. The service's are in serving/settings.py."""

from dataclasses import replace
from pathlib import Path
from typing import Literal, cast

from pydantic import Field

from pathembed.pathology.slides.options import Format, SlideOptions
from pathembed.serving.settings import (
    GridSettings,
    ModelSettings,
    PatchSettings,
    ReaderSettings,
    Settings,
    SettingsError,
    StoreSettings,
)


class PlaneSettings(Settings):
    plane: int = Field(SlideOptions.plane, description="The focal plane of a z-stack, counted from 0.")


class CheckSettings(StoreSettings, PlaneSettings, GridSettings):
    pass


class BenchSettings(StoreSettings, ModelSettings, PlaneSettings, PatchSettings):
    pass


class EmbedSettings(ReaderSettings, StoreSettings, ModelSettings, PlaneSettings, PatchSettings):
    out: Path = Field(description="The folder for feature files and previews.")
    format: list[str] | None = Field(None, description="h5 (the default), stamp, clam or dicom. Repeatable.")
    mask: Path | None = Field(
        None, description="Embed these regions instead of the tissue found: an image or QuPath GeoJSON."
    )
    coords: Path | None = Field(
        None, description="Embed exactly these patches: an HDF5 file of TRIDENT, CLAM, STAMP or ours, or a folder."
    )
    scheduler: str | None = Field(None, description="The address of a Dask scheduler to run the slides on.")
    shard: str | None = Field(None, description="I/N: take every Nth slide, as task I of an array of N.")

    def slide_options(self) -> SlideOptions:
        formats = cast(
            tuple[Format, ...],
            tuple(word.strip().lower() for each in self.format or SlideOptions.formats for word in each.split(",")),
        )
        mask, coords = (each and each.expanduser().absolute() for each in (self.mask, self.coords))
        if coords and not coords.exists():
            raise SettingsError(f"--coords {self.coords} does not exist.")
        return replace(super().slide_options(), mask=mask, coords=coords, formats=formats)


class TilesSettings(StoreSettings, ModelSettings):
    out: Path = Field(description="The HDF5 file to write.")


class SlidesSettings(StoreSettings):
    slides: list[str] | None = Field(
        None, description="Where the slides are, if they have moved or another tool embedded them. Repeatable."
    )


class TrainSettings(SlidesSettings):
    out: Path = Field(description="The classifier to write, NAME.safetensors. Its report goes beside it.")
    labels: list[Path] | None = Field(
        None, description="A table with slide or name, label, and perhaps patient and fold. Repeatable, as for STAMP."
    )
    label_column: str | None = Field(None, description="The heading of the labels, if it is not label.")
    annotations: Path | None = Field(None, description="A folder with a QuPath GeoJSON file for each slide.")
    aggregate: Literal["mean", "attention"] = Field(
        "mean", description="How a slide's patches are pooled. attention finds small lesions, and is slower."
    )
    folds: int = Field(5, description="Folds of the cross-validation, unless the table has a column fold.")
    seed: int = Field(0, description="Decides the folds and all else that is random.")


class ClassifySettings(SlidesSettings):
    classifier: Path = Field(description="A file from `pathembed train`.")
    out: Path = Field(description="The folder for predictions.csv and heatmaps.")
    format: Literal["dicom"] | None = Field(None, description="Also write a DICOM Segmentation of each DICOM slide.")


class ViewSettings(SlidesSettings):
    port: int | None = Field(None, ge=0, le=65535, description="On 127.0.0.1. Default: 8090, or any that is free.")
    no_browser: bool = Field(False, description="Only print the address.")
    classifier: list[Path] | None = Field(
        None, description="A file from `pathembed train`, whose heatmap and scores to show. Repeatable."
    )
    model: str | None = Field(None, description="The encoder for dropped images. Default: that of the features.")
    store_retry_seconds: float = Field(0, ge=0, description="How long to wait for a store that is down.")


class SearchSettings(SlidesSettings, ModelSettings):
    model: str | None = Field(None, description="The encoder for --image. Default: the one that made the features.")
    image: str | None = Field(None, description="Find patches like this image, which is taken as one patch.")
    like: str | None = Field(
        None, description="NAME:X,Y: find patches like the one that holds this level-0 pixel. NAME:TILE for cut tiles."
    )
    top: int = Field(10, ge=1, description="How many to give.")
    other_slides: bool = Field(False, description="Leave out the slide of --like.")
    sheet: Path | None = Field(None, description="Save the query and its hits as this PNG.")
