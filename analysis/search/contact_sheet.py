"""A query and its hits side by side, as a picture."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib
from PIL import Image, ImageDraw, ImageFont

from pathembed.pathology.file_names import showable
from pathembed.pathology.source import Pixels

SIDE = 224
MOST_HITS = 200
_GAP, _LINE, _LINES = 16, 18, 3
_INK, _FAINT, _BLANK, _ACCENT = "#1a1a1a", "#555555", "#ececec", "#0b5cad"


class Cell(NamedTuple):
    pixels: Pixels | None
    heading: str
    lines: Sequence[str]


def contact_sheet(query: Cell, hits: Sequence[Cell]) -> bytes:
    """A PNG. The query has a column to itself."""
    across = max(1, min(len(hits), 5 if len(hits) <= 30 else 10))
    width, height = SIDE + _GAP, SIDE + 6 + _LINES * _LINE + _GAP
    size = (across + 1) * width + 2 * _GAP, max(1, math.ceil(len(hits) / across)) * height + _GAP
    sheet, fonts = Image.new("RGB", size, "white"), (_font("DejaVuSans-Bold"), _font("DejaVuSans"))
    draw = ImageDraw.Draw(sheet)
    draw.line([(width + _GAP // 2, _GAP), (width + _GAP // 2, size[1] - _GAP)], "#c8c8c8")
    draw.rectangle((_GAP - 3, _GAP - 3, _GAP + SIDE + 2, _GAP + SIDE + 2), _ACCENT)
    corners = [(2 * _GAP + (1 + at % across) * width, _GAP + at // across * height) for at in range(len(hits))]
    for cell, (x, y) in zip([query, *hits], [(_GAP, _GAP), *corners], strict=True):
        if cell.pixels is None:
            draw.rectangle((x, y, x + SIDE - 1, y + SIDE - 1), _BLANK)
            draw.text((x + SIDE // 2, y + SIDE // 2), "no pixels at hand", _FAINT, fonts[1], "mm")
        else:
            sheet.paste(Image.fromarray(cell.pixels).resize((SIDE, SIDE), Image.Resampling.LANCZOS), (x, y))
        for number, text in enumerate([cell.heading, *cell.lines]):
            font = fonts[number > 0]
            draw.text((x, y + SIDE + 6 + number * _LINE), _fitted(text, font), _FAINT if number > 1 else _INK, font)
    sheet.save(data := io.BytesIO(), "PNG")
    return data.getvalue()


def _font(name: str) -> ImageFont.FreeTypeFont:
    """Pillow's own has no accents."""
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf", f"{name}.ttf"), 13)


def _fitted(text: str, font: ImageFont.FreeTypeFont) -> str:
    """Names differ at either end more often than in the middle."""
    text = shown = showable(text)
    kept = min(len(text) // 2, 40)
    while font.getlength(shown) > SIDE:
        shown, kept = f"{text[:kept]}…{text[-kept:]}", kept - 1
    return shown
