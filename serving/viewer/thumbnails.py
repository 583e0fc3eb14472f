"""What an output folder has kept of a slide's looks."""

from dataclasses import dataclass

import cv2
import numpy as np

from pathembed.analysis.search.patches import Patches
from pathembed.pathology.features.preview import thumbnail_in_preview
from pathembed.pathology.file_names import as_file_name
from pathembed.pathology.slides.output_folder import overview_of
from pathembed.pathology.slides.overview import Overview
from pathembed.pathology.slides.tissue.morphology import Mask
from pathembed.pathology.source import Extent, Pixels
from pathembed.pathology.sources.picture.source import Picture
from pathembed.pathology.sources.slide import SlideLevel

# Blue and amber, which colour-blind readers can tell apart, and which no stain has. In OpenCV's order, with opacity.
_TISSUE, _INK = (178, 114, 0), (0, 190, 255)


@dataclass(frozen=True)
class KeptThumbnail:
    extent: Extent
    overview: Overview | None
    preview: Pixels | None = None  # all that folders of the first release have; the tissue is outlined in it

    def level(self, least_side: int = 0) -> SlideLevel:
        pixels = self.overview.pixels(least_side) if self.overview else self.preview
        assert pixels is not None
        return SlideLevel(Picture(pixels), (self.extent[0] / pixels.shape[1], self.extent[1] / pixels.shape[0]))


def thumbnail_of(patches: Patches, size: Extent) -> KeptThumbnail | None:
    entry = patches.entry
    if not entry.side:  # then its places may be in microns
        return None
    if overview := overview_of(entry.folder, name := as_file_name(entry.name)):
        return KeptThumbnail(overview.extent, overview)
    preview = thumbnail_in_preview(entry.folder, name) if entry.slide_size else None
    return None if preview is None else KeptThumbnail(size, None, preview)


def masks_png(overview: Overview) -> bytes:
    picture = np.zeros((*overview.tissue.shape, 4), np.uint8)
    _paint(picture, overview.tissue, _TISSUE, 110)
    _paint(picture, overview.ink, _INK, 220)
    return cv2.imencode(".png", picture)[1].tobytes()


def _paint(picture: Pixels, mask: Mask, colour: tuple[int, int, int], opacity: int) -> None:
    picture[mask] = (*colour, opacity)
    contours, _ = cv2.findContours(mask.astype(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)
    cv2.drawContours(picture, contours, -1, (*colour, 255), 2)
