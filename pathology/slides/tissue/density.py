"""What a picture absorbs, measured against the slide's own glass: how much, in which hue, and with how much grain.

Optical density is -ln(pixel / glass) in each channel. Densities of dyes add, and more of one dye only lengthens its
vector, so the vector's direction names the dye whatever its strength (Ruifrok and Johnston, 2001).
"""

from dataclasses import dataclass
from typing import ClassVar

import cv2
import numpy as np
from numpy.typing import NDArray

from pathembed.pathology.slides.tissue.morphology import Mask, mostly
from pathembed.pathology.source import Pixels

Field = NDArray[np.float32]  # [height,width]
Colour = NDArray[np.float64]  # red, green and blue

_NOISE_FLOOR = 8  # levels; anything darker has no hue to speak of
_DARKEST_GLASS = 140  # levels
_STRONGEST_CAST = 35  # levels between the channels of glass
_ROUGHEST_GLASS = 3  # levels between neighbours
_LEAST_GLASS = 0.01  # of the picture
_FAINTEST_GRAIN = 0.7  # glass measures 0.2 to 0.4, and fat 1 or more
_LEAST_ISOTROPY = 0.4  # tissue measures 0.5 to 0.9


@dataclass(frozen=True)
class Density:
    """`hue` is the vector's angle about the grey axis, in degrees. Measured on scans, it is about

    0    green ink                     140  eosin, up to 160 on some scanners
    40   blue ink, aniline blue        165  red ink, blood
    70   haematoxylin, from 30 to 100  200  DAB
    120  H&E together                  220  yellowed mounting medium
    """

    strongest: Field  # of the three channels
    colour: Field  # the strongest less the weakest: 0 for any grey
    purity: Field  # colour over strongest
    hue: Field

    @classmethod
    def of(cls, pixels: Pixels, glass: Colour) -> Density:
        table = np.log(glass / np.arange(256).clip(_NOISE_FLOOR)[:, None]).astype(np.float32)
        red, green, blue = (table[pixels[..., channel], channel] for channel in range(3))
        strongest = np.maximum(np.maximum(red, green), blue).clip(0)
        weakest = np.minimum(np.minimum(red, green), blue).clip(0)
        hue = cv2.phase(red - (green + blue) / 2, (green - blue) * np.float32(3**0.5 / 2), angleInDegrees=True)
        colour = strongest - weakest
        return cls(strongest, colour, colour / strongest.clip(1e-3), np.asarray(hue, np.float32))

    def has_hue(self, first: float, last: float) -> Mask:
        """The range may pass through 0."""
        after, before = self.hue >= first, self.hue <= last
        return after & before if first <= last else after | before


@dataclass(frozen=True)
class Grain:
    """Tissue varies in every direction. A stroke, an edge, a streak or a shadow is even along at least one."""

    REACH: ClassVar = 3  # pixels from a detail at which it still counts as grain
    SPAN: ClassVar = 11  # pixels across the neighbourhood that is judged

    amount: Field  # grey levels a pixel, in the direction that changes least
    isotropy: Field  # that change over the greatest: 0 along a line, towards 1 in tissue
    is_grainy: Mask  # over most of the neighbourhood, which a speck of dust is not

    @classmethod
    def of(cls, pixels: Pixels) -> Grain:
        grey = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)
        across, down = (cv2.Sobel(grey, cv2.CV_32F, *axis, scale=1 / 8) for axis in ((1, 0), (0, 1)))

        def extremes(window: int) -> tuple[Field, Field]:
            """The roots of the structure tensor's eigenvalues."""
            xx, yy, xy = (
                cv2.blur(cv2.multiply(*pair), (window, window))
                for pair in ((across, across), (down, down), (across, down))
            )
            mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
            return np.sqrt((mean - spread).clip(0)), np.sqrt((mean + spread).clip(1e-6))

        amount, isotropy = extremes(2 * cls.REACH - 1)[0], np.divide(*extremes(cls.SPAN))
        return cls(amount, isotropy, mostly((amount > _FAINTEST_GRAIN) & (isotropy > _LEAST_ISOTROPY), cls.SPAN))


def glass_colour(pixels: Pixels) -> Colour:
    """Of the brightest tenth of the smooth, light, nearly grey places; white if a picture has hardly any."""
    roughness = cv2.morphologyEx(cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY), cv2.MORPH_GRADIENT, np.ones((3, 3)))
    smooth = pixels[::2, ::2][roughness[::2, ::2] <= _ROUGHEST_GLASS]
    darkest = smooth.min(axis=1)
    is_fill = darkest >= 254  # scanners fill what they skipped with pure white
    glass = smooth[(darkest >= _DARKEST_GLASS) & (np.ptp(smooth, axis=1) <= _STRONGEST_CAST) & ~is_fill]
    if len(glass) <= _LEAST_GLASS * roughness[::2, ::2].size:
        return np.full(3, 255.0)
    brightness = glass.sum(axis=1)
    return np.asarray(np.median(glass[brightness >= np.quantile(brightness, 0.9)], axis=0), float)
