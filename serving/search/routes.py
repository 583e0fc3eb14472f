"""POST /search."""

import json

import flask
from werkzeug.exceptions import BadRequest, Conflict, NotFound

from pathembed.analysis.errors import AnalysisError, MismatchError, NotFoundError, Warnings
from pathembed.analysis.provenance import Provenance
from pathembed.analysis.search.cohort_search import CohortSearch
from pathembed.analysis.search.image_query import embed_query, in_colours_of, require_same_encoder
from pathembed.analysis.search.like import patch_named
from pathembed.analysis.search.listing import Listing
from pathembed.analysis.search.patches import Hit
from pathembed.model.arrays import Vectors
from pathembed.model.errors import AbandonedError, EngineFaultError
from pathembed.pathology.cut_tiles.reading import require_tile_size
from pathembed.pathology.errors import FeatureFileError, PathologyError
from pathembed.pathology.patches import bytes_in_flight
from pathembed.pathology.sources.picture.decoding import decode_image, measure_image
from pathembed.serving.search.request_schema import SearchRequest, parse_request
from pathembed.serving.web.base64_text import decode_base64
from pathembed.serving.web.json_bodies import json_response, printable, read_json_and_queue
from pathembed.serving.web.request_context import current_request
from pathembed.serving.web.request_work import ClientLeft, RequestWork
from pathembed.serving.web.service import Service


def blueprint(service: Service, search: CohortSearch) -> flask.Blueprint:
    routes = flask.Blueprint("search", __name__)

    @routes.post("/search")
    def nearest() -> flask.Response:
        encoder = service.ready_encoder()
        request, context, warnings = parse_request(read_json_and_queue(service)), current_request(), Warnings()
        work = RequestWork(service, encoder, context)
        try:
            hits = _answer(request, search, work, warnings)
        except AbandonedError, EngineFaultError:
            raise work.reason_to_stop() or ClientLeft from None
        except NotFoundError as error:
            raise NotFound(str(error)) from error
        except (MismatchError, FeatureFileError) as error:
            raise Conflict(str(error)) from error
        except PathologyError as error:
            raise BadRequest(str(error)) from error
        context.facts.update(hits=len(hits))
        response = json_response([each.as_json() | {"slide": printable(each.patches.entry.name)} for each in hits])
        response.headers.extend(("Warning", f"299 pathembed {json.dumps(each)}") for each in warnings)
        return response

    return routes


def _answer(request: SearchRequest, search: CohortSearch, work: RequestWork, warnings: Warnings) -> list[Hit]:
    listing, without = _listing(search), None
    features = listing.provenance
    warnings.extend(listing.doubts)
    if request.like:
        patches, row = patch_named(listing, request.like)
        vector, without = patches.vector(row), patches.entry.name if request.other_slides else None
    else:
        vector = embed_image(request.image or "", features, work, warnings)
    with work.service.metrics.timed("search"):
        hits = search.nearest(vector, request.top, without, work.require_wanted, features)
    if left_out := len(_listing(search).problems):  # with any that this search found
        warnings.append(f"{left_out:,} feature files cannot be read, and were left out. The log names them.")
    return hits


def _listing(search: CohortSearch) -> Listing:
    try:
        return search.current()
    except AnalysisError as error:  # of the folder, and not of the request
        raise Conflict(str(error)) from error


def embed_image(image: str, features: Provenance, work: RequestWork, warnings: Warnings) -> Vectors:
    service, encoder = work.service, work.encoder
    admission, limit = service.admission, service.settings.max_image_pixels
    require_same_encoder(encoder.info, features, warnings)
    stored, decoding = measure_image(data := decode_base64(image, "image"), limit)
    work.caller.expect(1)
    with (
        admission.patches.share(1),
        admission.waits.admitting(work.caller, encoder.batcher.rate),
        work.holding(admission.pixels, decoding + 11 * stored + bytes_in_flight(1, encoder.input_size)),
    ):
        with service.metrics.timed("decode"):
            picture = decode_image(data, limit, transparent_is_white=True)
            require_tile_size(picture.size)
            pixels = in_colours_of(features, picture.pixels, picture.profile())
        return embed_query(pixels, encoder, features, warnings, work.caller)
