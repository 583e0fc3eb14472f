"""A slide's tissue and ink, as a picture to lay over it."""

import cv2
import numpy as np

from pathembed.pathology.slides.outputs.overview import Overview
from pathembed.pathology.slides.tissue.morphology import Mask
from pathembed.pathology.source import Pixels

# Blue and amber, which colour-blind readers can tell apart, and which no stain has. In OpenCV's order, with opacity.
_TISSUE, _INK = (178, 114, 0), (0, 190, 255)


def masks_png(overview: Overview) -> bytes:
    picture = np.zeros((*overview.tissue.shape, 4), np.uint8)
    _paint(picture, overview.tissue, _TISSUE, 110)
    _paint(picture, overview.ink, _INK, 220)
    return cv2.imencode(".png", picture)[1].tobytes()


def _paint(picture: Pixels, mask: Mask, colour: tuple[int, int, int], opacity: int) -> None:
    picture[mask] = (*colour, opacity)
    contours, _ = cv2.findContours(mask.astype(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)
    cv2.drawContours(picture, contours, -1, (*colour, 255), 2)
