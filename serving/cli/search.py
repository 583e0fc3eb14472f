"""`pathembed search`."""

import json
import logging
import os
from collections.abc import Sequence
from pathlib import Path

from pathembed.analysis.search.cohort_search import CohortSearch
from pathembed.analysis.search.patches import Hit
from pathembed.analysis.search.queries import Answer, require_one_query, search_image, search_like
from pathembed.pathology.file_names import as_text, showable
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.outputs.output_folder import is_preview
from pathembed.pathology.whole_files import write_whole
from pathembed.serving.cli.settings import SearchSettings
from pathembed.serving.settings import SettingsError

log = logging.getLogger(__name__)


def run_search(settings: SearchSettings, features: Sequence[Path], as_json: bool) -> None:
    require_one_query(bool(settings.image), bool(settings.like), settings.other_slides)
    search, sheet = CohortSearch(features), settings.sheet and _sheet_path(settings.sheet, settings.image)
    with Opener(settings.store_access()) as opener:
        if settings.image:
            options = settings.model_options(environment={})
            answer = search_image(search, opener.place(settings.image), settings.top, options, bool(settings.model))
        else:
            answer = search_like(search, as_text(settings.like or ""), settings.top, settings.other_slides)
        print(json.dumps([each.as_json() for each in answer.hits], indent=2) if as_json else _table(answer.hits))
        if sheet:
            write_whole(sheet, _sheet(answer, settings, opener))


def _sheet_path(given: Path, image: str | None) -> Path:
    path = given.expanduser()
    if path.suffix.lower() != ".png":
        raise SettingsError(f"--sheet is {given}. Name a file that ends in .png.")
    if is_preview(path) or (image and os.path.realpath(path) == os.path.realpath(Path(image).expanduser())):
        raise SettingsError(f"--sheet {given} would overwrite the query or a slide's preview. Give another name.")
    return path


def _place(hit: Hit) -> str:
    return hit.patches.place_as_text(hit.row)


def _table(hits: Sequence[Hit]) -> str:
    """Its last column is what --like takes."""
    rows = (
        f"{rank:4}  {hit.similarity:10.4f}  {hit.patches.entry.name}:{_place(hit)}" for rank, hit in enumerate(hits, 1)
    )
    return "\n".join(["rank  similarity  patch", *map(showable, rows)])


def _sheet(answer: Answer, settings: SearchSettings, opener: Opener) -> bytes:
    from pathembed.analysis.search.contact_sheet import MOST_HITS, SIDE, Cell, contact_sheet
    from pathembed.serving.cli.search_pixels import pixels_of

    query, hits = answer.query, answer.hits[:MOST_HITS]
    if len(answer.hits) > MOST_HITS:
        log.warning("The sheet shows the first %d hits.", MOST_HITS)
    pixels = pixels_of([*hits, query] if isinstance(query, Hit) else hits, opener, settings.slides or (), SIDE)
    if isinstance(query, Hit):
        first = Cell(pixels.pop(), "Query", [query.patches.entry.name, _place(query)])
    else:
        first = Cell(query, "Query", [as_text(Path(settings.image or "").name)])
    cells = [
        Cell(each, f"{rank}.  similarity {hit.similarity:.3f}", [hit.patches.entry.name, _place(hit)])
        for rank, (hit, each) in enumerate(zip(hits, pixels, strict=True), 1)
    ]
    return contact_sheet(first, cells)
