"""POST /search, for /openapi.json."""

from pathembed.serving.search.request_schema import MOST_HITS
from pathembed.serving.web.openapi_schemas import TEXT, WHOLE, Schema, body, list_of, record, refusals, reply

_NUMBER: Schema = {"type": "number"}
_CORNER: Schema = {"type": ["integer", "null"], "description": "Of the top left corner, in level-0 pixels."}
_OTHER_PLACES = {
    "name": TEXT | {"description": "Of a cut tile."},
    "x_um": _NUMBER | {"description": "Where a file has only microns."},
    "y_um": _NUMBER,
    "row": WHOLE | {"description": "Where a file places no patch."},
}
_HIT = record({"slide": TEXT, "x": _CORNER, "y": _CORNER, "similarity": _NUMBER}, _OTHER_PLACES)
_REQUEST = {
    "type": "object",
    "additionalProperties": False,
    "oneOf": [{"required": ["like"]}, {"required": ["image"]}],
    "properties": {
        "like": {
            "description": "NAME:X,Y, with any level-0 pixel of a patch; NAME:TILE; or a hit of an earlier reply.",
            "oneOf": [TEXT, record({"slide": TEXT}, {"x": _CORNER, "y": _CORNER, **_OTHER_PLACES})],
        },
        "image": TEXT | {"contentEncoding": "base64", "description": "An image file, which is taken as one patch."},
        "top": WHOLE | {"minimum": 1, "maximum": MOST_HITS, "default": 10},
        "otherSlides": {"type": "boolean", "default": False, "description": "Leave out the slide of like."},
    },
}
_RESPONSES = refusals(400, 404, 408, 409, 413, 415, 429, 503, 504, as_problems=True)
_RESPONSES["409"]["description"] = "The features differ in encoder, scale or colour target, or from the query."

PATHS: Schema = {
    "/search": {
        "post": {
            "summary": "Find similar patches in the folders of --features",
            "requestBody": body(_REQUEST, {"like": "case-1:448,896", "top": 10}),
            "responses": {"200": reply("The hits, best first. Warning headers give any doubts.", list_of(_HIT))}
            | _RESPONSES,
        }
    }
}
