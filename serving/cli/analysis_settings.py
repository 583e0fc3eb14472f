"""The flags of the commands that work on feature files."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from pathembed.serving.settings import StoreSettings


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
