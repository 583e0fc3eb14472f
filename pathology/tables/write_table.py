"""CSV that a spreadsheet opens as it is meant."""

import csv
import io
from collections.abc import Iterable, Sequence

from pathembed.pathology.file_names import showable


def as_csv(rows: Iterable[Sequence[str | float]], encoding: str = "utf-8-sig") -> bytes:
    csv.writer(text := io.StringIO()).writerows([_as_text(cell) for cell in row] for row in rows)
    return text.getvalue().encode(encoding)


def _as_text(cell: str | float) -> str | float:
    """A spreadsheet would run a cell that begins like a formula."""
    if not isinstance(cell, str):
        return cell
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + showable(cell)
