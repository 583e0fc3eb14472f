"""The pixels of a search's hits, from their slides or tiles."""

from collections import defaultdict
from collections.abc import Sequence

from pathembed.analysis.errors import Warnings
from pathembed.analysis.placement import Placement, place
from pathembed.analysis.search.patches import Hit, Patches
from pathembed.pathology.cut_tiles.listing import list_tiles
from pathembed.pathology.cut_tiles.reading import read_tile
from pathembed.pathology.deep_zoom import Area, read_area
from pathembed.pathology.errors import FAILURES, SlideError
from pathembed.pathology.file_names import showable
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.outputs.recorded_slides import RecordedSlides
from pathembed.pathology.source import Pixels
from pathembed.pathology.sources.slide import Slide


def pixels_of(
    hits: Sequence[Hit], opener: Opener, places: Sequence[str], side: int, warnings: Warnings
) -> list[Pixels | None]:
    """None, with a warning, for those that are out of reach. Each slide is opened once."""
    rows, slides = defaultdict[Patches, list[int]](list), RecordedSlides(opener, places)
    for hit in hits:
        rows[hit.patches].append(hit.row)
    found: dict[tuple[Patches, int], Pixels] = {}
    for patches, wanted in rows.items():
        entry = patches.entry
        try:
            if patches.names is not None:
                read = _tiles([patches.names[each] for each in wanted], opener, places)
            else:
                with slides.open(entry.folder, entry.name, entry.slide_size) as slide:
                    read = _patches(slide, place(entry, patches.squares, slides, slide, warnings), wanted, side)
            found |= {(patches, row): pixels for row, pixels in zip(wanted, read, strict=True)}
        except FAILURES as error:
            warnings.add(showable(f"The sheet has no pixels of {entry.name}. {error}"))
    return [found.get((each.patches, each.row)) for each in hits]


def _patches(slide: Slide, placement: Placement | None, rows: list[int], side: int) -> list[Pixels]:
    if not placement or not placement.qupath_origin:
        raise SlideError("Its features do not say where their patches lie, or how large they are.")
    areas = (Area(x, y, x + placement.side, y + placement.side) for x, y in placement.corners[rows].tolist())
    return [read_area(slide.levels, each, (side, side)) for each in areas]


def _tiles(names: list[str], opener: Opener, places: Sequence[str]) -> list[Pixels]:
    listed = (list_tiles(opener.place(each)) for each in places)
    for tiles in listed:
        numbers = {tiles.name(each): each for each in range(len(tiles))}
        if numbers.keys() >= set(names):
            return [read_tile(tiles.place(numbers[each])).pixels for each in names]
    raise SlideError("Name the folder or zip of its tiles with --slides.")
