"""A clicked patch or a dropped image: how like it a slide's patches are, and the nearest in the cohort."""

from dataclasses import asdict
from typing import Annotated, Any

import flask
import numpy as np
from pydantic import BaseModel, Field, FiniteFloat
from werkzeug.exceptions import BadRequest

from pathembed.analysis.errors import Warnings
from pathembed.analysis.layers.patch_layers import by_similarity
from pathembed.analysis.provenance import Provenance, require_alike
from pathembed.analysis.search.like import patch_named
from pathembed.analysis.search.patches import Patches
from pathembed.model.arrays import Vectors
from pathembed.serving.viewer.cohort import Cohort
from pathembed.serving.viewer.exchange import Host, asked_slide, layer_json, reply, version_of

_HITS = 24


class _Image(BaseModel):
    image: str


class _Query(BaseModel):
    """A patch, by its place as `search --like` names it; or a dropped image's vector, which a tab keeps."""

    slide: str = ""
    place: str = ""
    vector: list[Annotated[FiniteFloat, Field(ge=-1, le=1)]] | None = None
    made_by: Provenance | None = None  # of the vector. Another cohort may since have taken this address
    other_slides: bool = False


def add(routes: flask.Blueprint, cohort: Cohort, host: Host) -> None:
    def resolve(query: _Query) -> tuple[Vectors, tuple[Patches, int] | None]:
        listing = cohort.search.current()
        if query.vector is None:
            patches, row = patch_named(listing, f"{cohort.find(query.slide).entry.name}:{query.place}")
            return patches.vector(row), (patches, row)
        if not query.made_by or len(query.vector) != listing.provenance.dimensions:
            raise BadRequest("The image was embedded for other features. Drop it on the page again.")
        require_alike({"the dropped image": query.made_by, "the cohort": listing.provenance}, Warnings())
        return np.array(query.vector, np.float32), None

    @routes.post("/viewer/image")
    def embed_image() -> flask.Response:
        features, warnings = cohort.search.current().provenance, Warnings()
        vector = host.embed_image(host.body(_Image).image, features, warnings)
        unit = (vector / (np.linalg.norm(vector) or 1)).clip(-1, 1)
        return reply({"query": {"vector": unit.tolist(), "made_by": asdict(features)}, "warnings": warnings})

    @routes.post("/viewer/layers/similarity")
    def similarity() -> flask.Response:
        vector, _ = resolve(host.body(_Query))
        return reply(layer_json(by_similarity(asked_slide(cohort), vector, cohort.sample())))

    @routes.post("/viewer/nearest")
    def nearest() -> flask.Response:
        vector, own = resolve(query := host.body(_Query))
        found = cohort.search.nearest(vector, _HITS + 1, own[0].entry.name if own and query.other_slides else None)
        hits = [
            _patch(each.patches, each.row) | {"similarity": each.similarity}
            for each in found
            if (each.patches, each.row) != own
        ]
        return reply({"query": own and _patch(*own), "hits": hits[:_HITS]})


def _patch(patches: Patches, row: int) -> dict[str, Any]:
    return {
        "slide": patches.entry.name,
        "version": version_of(patches),
        "row": row,
        "place": patches.place_as_text(row),
        "isPlaced": patches.squares is not None,
    }
