"""The two questions that the command and the Python function ask."""

from dataclasses import dataclass

from pathembed.analysis.errors import AnalysisError
from pathembed.analysis.feature_sets import find_features
from pathembed.analysis.search.cohort_search import CohortSearch
from pathembed.analysis.search.image_query import embed_query, in_colours_of, model_of, require_same_encoder
from pathembed.analysis.search.like import patch_named
from pathembed.analysis.search.listing import Listing
from pathembed.analysis.search.patches import Hit
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import shared_encoder
from pathembed.model.options import ModelOptions
from pathembed.pathology.colour import NO_TARGET
from pathembed.pathology.cut_tiles.reading import TILE_FAILURES, Tile, read_tile
from pathembed.pathology.errors import ImageError
from pathembed.pathology.source import Pixels
from pathembed.pathology.storage.paths import StoragePath


@dataclass(frozen=True)
class Answer:
    query: Hit | Pixels
    hits: list[Hit]


def require_one_query(has_image: bool, has_like: bool, other_slides: bool) -> None:
    if has_image == has_like:
        raise AnalysisError("Give one query: either --image FILE or --like NAME:X,Y.")
    if has_image and other_slides:
        raise AnalysisError("--other-slides leaves out the slide of --like, and an image has none. Leave it out.")


def search_like(search: CohortSearch, like: str, top: int, other_slides: bool) -> Answer:
    patches, row = patch_named(listing := _listing(search), like)
    without = patches.entry.name if other_slides else None
    hits = search.nearest(patches.vector(row), top, without, made_by=listing.provenance)
    if not hits:
        search.warnings.add(f"The features have no slide but {patches.entry.name}, so nothing was found.")
    return Answer(Hit(patches, row, 1), hits)


def search_image(
    search: CohortSearch, image: StoragePath | Tile, top: int, options: ModelOptions, is_model_given: bool
) -> Answer:
    features = _listing(search).provenance
    try:
        tile = image if isinstance(image, Tile) else read_tile(image, features.icc not in (None, NO_TARGET))
    except TILE_FAILURES as error:
        raise ImageError(f"The image {image} cannot be a query. {error}") from error
    search.warnings.add(*tile.warnings)
    pixels = in_colours_of(features, tile.pixels, tile.profile)
    encoder = shared_encoder(options if is_model_given else model_of(features, options))
    require_same_encoder(encoder.info, features, search.warnings)
    vector = embed_query(pixels, encoder, features, search.warnings, Caller())
    return Answer(tile.pixels, search.nearest(vector, top, made_by=features))


def _listing(search: CohortSearch) -> Listing:
    """A place that is mistyped or empty is an error here, though a server would wait for it to fill."""
    for place in search.places:
        if not place.exists():
            raise AnalysisError(f"{place} does not exist. Name feature files, or the folders that hold them.")
    if not (listing := search.current(fresh=True)).slides:
        find_features(search.places)  # raises, with the cause
    return listing
