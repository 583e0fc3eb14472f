"""`pathembed.search`."""

import functools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from PIL import Image

from pathembed.analysis.search.cohort_search import CohortSearch
from pathembed.analysis.search.queries import require_one_query, search_image, search_like
from pathembed.api.encoders import Patch, patch_pixels
from pathembed.api.places import Place, each_place
from pathembed.model.errors import ModelError
from pathembed.model.options import DEFAULT_MODEL, EngineName, ModelOptions, Pooling, Precision, VitChoices
from pathembed.net.errors import NetError
from pathembed.pathology.cut_tiles.reading import Tile
from pathembed.pathology.errors import PathologyError
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.options import StoreAccess

_kept = functools.lru_cache(1)(CohortSearch)


def search(
    features: Place | Iterable[Place],
    *,
    image: Patch | None = None,
    like: str | None = None,
    top: int = 10,
    other_slides: bool = False,
    model: str | os.PathLike[str] | None = None,
    engine: EngineName = ModelOptions.engine,
    precision: Precision = ModelOptions.precision,
    device: str = ModelOptions.device,
    pooling: Pooling | None = None,
    heads: int | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
) -> list[dict[str, Any]]:
    """The list that `pathembed search --json` prints, whose flags the arguments follow. Raises PathologyError.

    `image` is a path, a Pillow image or a uint8 array [H,W,3]. The last cohort's index stays loaded for later calls.
    """
    require_one_query(image is not None, like is not None, other_slides)
    if not hasattr(top, "__index__") or top < 1:
        raise PathologyError(f"top is {top!r}. Give a whole number from 1.")
    cohort = _kept(tuple(Path(each).expanduser().absolute() for each in each_place(features)))
    if image is None:
        if not isinstance(like, str):
            raise PathologyError(f'like is {like!r}. Give text, such as "case-1:448,896".')
        return [each.as_json() for each in search_like(cohort, like, top, other_slides).hits]
    try:
        location, vit = os.fspath(model or DEFAULT_MODEL), VitChoices.parse(pooling, heads, mean, std)
        options = ModelOptions(location, engine, precision, device=device, in_users_program=True, vit=vit)
        with Opener(StoreAccess()) as opener:
            query = opener.place(os.fsdecode(image)) if isinstance(image, str | os.PathLike) else _as_tile(image)
            return [each.as_json() for each in search_image(cohort, query, top, options, bool(model)).hits]
    except (ModelError, NetError, OSError) as error:
        raise PathologyError(str(error)) from error


def _as_tile(image: object) -> Tile:
    return Tile(patch_pixels(image), [], image.info.get("icc_profile") if isinstance(image, Image.Image) else None)
