"""What an output folder has kept of a slide's looks."""

from dataclasses import dataclass

from pathembed.analysis.feature_sets import Entry
from pathembed.pathology.features.preview import thumbnail_in_preview
from pathembed.pathology.file_names import as_file_name
from pathembed.pathology.slides.outputs.output_folder import overview_of
from pathembed.pathology.slides.outputs.overview import Overview
from pathembed.pathology.source import Extent, Pixels
from pathembed.pathology.sources.picture.source import Picture
from pathembed.pathology.sources.slide import SlideLevel


@dataclass(frozen=True)
class KeptThumbnail:
    extent: Extent
    overview: Overview | None
    preview: Pixels | None = None  # all that folders of the first release have; the tissue is outlined in it

    def level(self, least_side: int = 0) -> SlideLevel:
        pixels = self.overview.pixels(least_side) if self.overview else self.preview
        assert pixels is not None
        return SlideLevel(Picture(pixels), (self.extent[0] / pixels.shape[1], self.extent[1] / pixels.shape[0]))


def thumbnail_of(entry: Entry) -> KeptThumbnail | None:
    if not entry.side:  # then its places may be in microns
        return None
    if overview := overview_of(entry.folder, name := as_file_name(entry.name)):
        return KeptThumbnail(overview.extent, overview)
    preview = thumbnail_in_preview(entry.folder, name)
    return KeptThumbnail(entry.slide_size, None, preview) if entry.slide_size and preview is not None else None
