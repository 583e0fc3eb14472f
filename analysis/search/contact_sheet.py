"""A query and its hits side by side, as a picture."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib
from PIL import Image, ImageDraw, ImageFont

from pathembed.analysis.errors import Warnings
from pathembed.analysis.search.hit_pixels import pixels_of
from pathembed.analysis.search.patches import Hit
from pathembed.analysis.search.queries import Answer
from pathembed.pathology.file_names import showable
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.source import Pixels

_SIDE = 224
_MOST_HITS = 200
_GAP, _LINE, _LINES = 16, 18, 3
_INK, _FAINT, _BLANK, _ACCENT = "#1a1a1a", "#555555", "#ececec", "#0b5cad"


class _Cell(NamedTuple):
    pixels: Pixels | None
    heading: str
    lines: Sequence[str]


def contact_sheet(answer: Answer, image_name: str, opener: Opener, slides: Sequence[str], warnings: Warnings) -> bytes:
    """A PNG. `slides` are the places of --slides."""
    query, hits = answer.query, answer.hits[:_MOST_HITS]
    if len(answer.hits) > _MOST_HITS:
        warnings.add(f"The sheet shows the first {_MOST_HITS} hits.")
    pixels = pixels_of([*hits, query] if isinstance(query, Hit) else hits, opener, slides, _SIDE, warnings)
    first = (
        _Cell(pixels.pop(), "Query", _named(query)) if isinstance(query, Hit) else _Cell(query, "Query", [image_name])
    )
    cells = [
        _Cell(each, f"{rank}.  similarity {hit.similarity:.3f}", _named(hit))
        for rank, (hit, each) in enumerate(zip(hits, pixels, strict=True), 1)
    ]
    return _drawn(first, cells)


def _named(hit: Hit) -> list[str]:
    return [hit.patches.entry.name, hit.patches.place_as_text(hit.row)]


def _drawn(query: _Cell, hits: Sequence[_Cell]) -> bytes:
    """The query has a column to itself."""
    across = max(1, min(len(hits), 5 if len(hits) <= 30 else 10))
    width, height = _SIDE + _GAP, _SIDE + 6 + _LINES * _LINE + _GAP
    size = (across + 1) * width + 2 * _GAP, max(1, math.ceil(len(hits) / across)) * height + _GAP
    sheet, fonts = Image.new("RGB", size, "white"), (_font("DejaVuSans-Bold"), _font("DejaVuSans"))
    draw = ImageDraw.Draw(sheet)
    draw.line([(width + _GAP // 2, _GAP), (width + _GAP // 2, size[1] - _GAP)], "#c8c8c8")
    draw.rectangle((_GAP - 3, _GAP - 3, _GAP + _SIDE + 2, _GAP + _SIDE + 2), _ACCENT)
    corners = [(2 * _GAP + (1 + at % across) * width, _GAP + at // across * height) for at in range(len(hits))]
    for cell, (x, y) in zip([query, *hits], [(_GAP, _GAP), *corners], strict=True):
        if cell.pixels is None:
            draw.rectangle((x, y, x + _SIDE - 1, y + _SIDE - 1), _BLANK)
            draw.text((x + _SIDE // 2, y + _SIDE // 2), "no pixels at hand", _FAINT, fonts[1], "mm")
        else:
            sheet.paste(Image.fromarray(cell.pixels).resize((_SIDE, _SIDE), Image.Resampling.LANCZOS), (x, y))
        for number, text in enumerate([cell.heading, *cell.lines]):
            font = fonts[number > 0]
            draw.text((x, y + _SIDE + 6 + number * _LINE), _fitted(text, font), _FAINT if number > 1 else _INK, font)
    sheet.save(data := io.BytesIO(), "PNG")
    return data.getvalue()


def _font(name: str) -> ImageFont.FreeTypeFont:
    """Pillow's own has no accents."""
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf", f"{name}.ttf"), 13)


def _fitted(text: str, font: ImageFont.FreeTypeFont) -> str:
    """Names differ at either end more often than in the middle."""
    text = shown = showable(text)
    kept = min(len(text) // 2, 40)
    while font.getlength(shown) > _SIDE:
        shown, kept = f"{text[:kept]}…{text[-kept:]}", kept - 1
    return shown
