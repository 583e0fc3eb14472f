"""`pathembed search`."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from pathembed.analysis.search.cohort_search import CohortSearch
from pathembed.analysis.search.patches import Hit
from pathembed.analysis.search.queries import require_one_query, search_image, search_like
from pathembed.pathology.file_names import as_text, showable
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.outputs.output_folder import is_preview
from pathembed.pathology.whole_files import write_whole
from pathembed.serving.cli.settings import SearchSettings
from pathembed.serving.settings import SettingsError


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
            from pathembed.analysis.search.contact_sheet import contact_sheet  # it waits for matplotlib

            name = as_text(Path(settings.image or "").name)
            write_whole(sheet, contact_sheet(answer, name, opener, settings.slides or (), search.warnings))


def _sheet_path(given: Path, image: str | None) -> Path:
    path = given.expanduser()
    if path.suffix.lower() != ".png":
        raise SettingsError(f"--sheet is {given}. Name a file that ends in .png.")
    if is_preview(path) or (image and os.path.realpath(path) == os.path.realpath(Path(image).expanduser())):
        raise SettingsError(f"--sheet {given} would overwrite the query or a slide's preview. Give another name.")
    return path


def _table(hits: Sequence[Hit]) -> str:
    """Its last column is what --like takes."""
    rows = (
        f"{rank:4}  {hit.similarity:10.4f}  {hit.patches.entry.name}:{hit.patches.place_as_text(hit.row)}"
        for rank, hit in enumerate(hits, 1)
    )
    return "\n".join(["rank  similarity  patch", *map(showable, rows)])
