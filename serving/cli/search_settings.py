"""The flags of `pathembed search`."""

from pathlib import Path

from pydantic import Field

from pathembed.serving.cli.analysis_settings import SlidesSettings
from pathembed.serving.settings import ModelSettings


class SearchSettings(SlidesSettings, ModelSettings):
    model: str | None = Field(None, description="The encoder for --image. Default: the one that made the features.")
    image: str | None = Field(None, description="Find patches like this image, which is taken as one patch.")
    like: str | None = Field(
        None, description="NAME:X,Y: find patches like the one that holds this level-0 pixel. NAME:TILE for cut tiles."
    )
    top: int = Field(10, ge=1, description="How many to give.")
    other_slides: bool = Field(False, description="Leave out the slide of --like.")
    sheet: Path | None = Field(None, description="Save the query and its hits as this PNG.")
