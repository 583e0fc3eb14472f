"""A slide's thumbnail beside its heatmap, with a legend and a scale bar."""

import contextlib
import functools
import io
import logging
import math
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.patches import Rectangle
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from pathembed.analysis.classifiers.classifier import RESEARCH_ONLY, Classifier, Floats, Prediction, class_colour
from pathembed.analysis.heatmaps.colours import FAINTEST, STRONGEST, patch_colours
from pathembed.analysis.placement import Placement
from pathembed.pathology.deep_zoom import Area, read_area
from pathembed.pathology.file_names import showable
from pathembed.pathology.sources.slide import SlideLevel

_SIDE, _MARGIN, _HEAD, _LEGEND, _LEGEND_ROW = 900, 16, 64, 300, 26  # pixels
_SOFTWARE = "pathembed classify"
_QUIET = "#596474"
_OTHER_SCRIPTS = ("Noto Sans CJK JP", "Noto Sans", "Arial Unicode MS", "WenQuanYi Zen Hei", "Droid Sans Fallback")


def heatmap_png(
    name: str, levels: Sequence[SlideLevel], placement: Placement, prediction: Prediction, classifier: Classifier
) -> bytes:
    """`levels` are the slide's or its thumbnail's, if there is either."""
    width, height = (max(1, round(each * _SIDE / max(placement.size))) for each in placement.size)
    panels, under = [], np.full((height, width, 3), 0.97)
    if levels:
        panels.append(read_area(levels, Area(0, 0, *placement.size), (width, height)) / 255)
        under = 0.3 + 0.7 * panels[0].mean(axis=2, keepdims=True)
    over = _painted(patch_colours(prediction), placement, width, height)
    panels.append(under * (1 - over[..., 3:]) + over[..., :3])
    is_wide = width > 1.5 * height
    step = (0, height + _MARGIN) if is_wide else (width + _MARGIN, 0)
    left = max(width + step[0] * (len(panels) - 1), 400) + 2 * _MARGIN
    lowest = max(height + step[1] * (len(panels) - 1), _LEGEND_ROW * (len(classifier.classes) + 6))
    size = left + _LEGEND, _HEAD + lowest + _MARGIN
    # A dollar sign is text, and a letter that no font has becomes a box.
    style: Any = {"text.parse_math": False, "font.family": _fonts(), "font.size": 10}
    with matplotlib.rc_context(style), warnings.catch_warnings(action="ignore", category=UserWarning):
        figure = Figure((size[0] / 100, size[1] / 100), dpi=100)
        page = figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[])
        for index, panel in enumerate(panels):
            x, y = _MARGIN + step[0] * index, _HEAD + step[1] * index
            page.imshow(panel.clip(0, 1), extent=(x, x + width, y + height, y), interpolation="nearest")
            page.add_patch(Rectangle((x, y), width, height, fill=False, edgecolor="#ccd3dd"))
        page.set(xlim=(0, size[0]), ylim=(size[1], 0))
        page.text(_MARGIN, 28, _short(name, 90), size=14, weight="bold")
        page.text(_MARGIN, 50, f"Classifier: {_short(classifier.name, 40)}. {RESEARCH_ONLY}", color=_QUIET)
        _scale_bar(page, placement, width, (x, y + height))
        _legend(page, left, prediction, classifier)
        figure.savefig(data := io.BytesIO(), format="png", metadata={"Software": _SOFTWARE})
    return data.getvalue()


def is_heatmap(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return _SOFTWARE.encode() in file.read(200)
    return False


def _painted(colours: Floats, placement: Placement, width: int, height: int) -> Floats:
    """With colours multiplied by their opacity. Where patches share a pixel, it has their mean."""
    sums, zoom = np.zeros((height, width, 5), np.float32), np.divide((width, height), placement.size)
    starts, stops = (np.rint((placement.corners + each) * zoom).astype(int).clip(0) for each in (0, placement.side))
    values = np.column_stack([colours[:, :3] * colours[:, 3:], colours[:, 3], np.ones(len(colours))])
    for (x0, y0), (x1, y1), value in zip(starts.tolist(), np.maximum(stops, starts + 1).tolist(), values, strict=True):
        sums[y0:y1, x0:x1] += value
    return np.asarray(sums[..., :4] / sums[..., 4:].clip(1), np.float32)


def _scale_bar(page: Axes, placement: Placement, width: int, corner: tuple[int, int]) -> None:
    across = placement.size[0] * (placement.mpp or 1)
    power = 10 ** math.floor(math.log10(across / 4))
    length = max(each * power for each in (1, 2, 5) if each * power <= across / 4 * 1.001)
    label = (
        f"{length:,g} pixels" if not placement.mpp else f"{length / 1000:g} mm" if length >= 1000 else f"{length:g} µm"
    )
    bar = AnchoredSizeBar(
        page.transData,
        length / across * width,
        label,
        "lower left",
        pad=0.4,
        borderpad=0.6,
        size_vertical=3,
        bbox_to_anchor=corner,
        bbox_transform=page.transData,
    )
    bar.patch.set(edgecolor="none", alpha=0.85)
    page.add_artist(bar)


def _legend(page: Axes, left: int, prediction: Prediction, classifier: Classifier) -> None:
    heading = "mean probability of the patches" if classifier.kind == "patch" else "probability for the slide"
    right, opacities = left + _LEGEND - _MARGIN, np.linspace(FAINTEST, STRONGEST, 5)
    page.text(right, _HEAD + 10, heading, ha="right", color=_QUIET)
    for index, (name, value) in enumerate(zip(classifier.classes, prediction.slide, strict=True)):
        y, weight = _HEAD + _LEGEND_ROW * (index + 1), "bold" if index == prediction.slide.argmax() else "normal"
        for place, opacity in enumerate(opacities):
            colour = f"#{bytes(class_colour(index)).hex()}"
            page.add_patch(Rectangle((left + 11 * place, y), 11, 16, facecolor=colour, alpha=opacity))
        page.text(left + 64, y + 13, _short(name, 20), weight=weight)
        page.text(right, y + 13, f"{value:.2f}", ha="right", weight=weight)
    note = "A patch has its likeliest class's colour: faint if that is a toss-up, strong if it is sure"
    note += "." if prediction.attention is None else " and the classifier attended to it."
    page.text(left, y + _LEGEND_ROW + 12, textwrap.fill(note, 40), va="top", color=_QUIET, size=9)


def _short(text: str, most: int) -> str:
    return showable(text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2) + 1 :]}")


@functools.cache
def _fonts() -> list[str]:
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)  # some of these have no bold
    return ["DejaVu Sans", *(each for each in _OTHER_SCRIPTS if each in fontManager.get_font_names())]
