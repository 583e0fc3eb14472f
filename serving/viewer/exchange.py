"""What the viewer's routes take from a request and put in a reply."""

import base64
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import flask
import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from pydantic import BaseModel, ValidationError
from werkzeug.exceptions import BadRequest, Conflict

from pathembed.analysis.errors import Warnings
from pathembed.analysis.layers.patch_layers import Layer
from pathembed.analysis.provenance import Provenance
from pathembed.analysis.search.patches import Patches
from pathembed.model.arrays import Vectors
from pathembed.pathology.digest import digest
from pathembed.serving.viewer.cohort import Cohort
from pathembed.serving.web.json_bodies import json_response, printable


@dataclass(frozen=True)
class Host:
    """What `view` and `serve` each do in their own way, for the current request."""

    read_json: Callable[[], Any]
    embed_image: Callable[[str, Provenance, Warnings], Vectors]  # of an image file in base64
    has_left: Callable[[], bool]

    def body[Body: BaseModel](self, kind: type[Body]) -> Body:
        try:
            return kind.model_validate(self.read_json())
        except ValidationError as error:
            first = error.errors(include_input=False)[0]
            raise BadRequest(f"{'.'.join(map(str, first['loc'])) or 'The body'}: {first['msg']}.") from None


def version_of(patches: Patches) -> str:
    return digest(*patches.stamp)[:12]


def asked_slide(cohort: Cohort) -> Patches:
    """A page counts patches by their rows, which mean nothing in another version of the file."""
    patches = cohort.find(flask.request.args.get("slide", ""))
    if flask.request.args.get("version", version := version_of(patches)) != version:
        raise Conflict(f"{patches.entry.name} was embedded again. Reload the page.")
    return patches


def reply(document: Any) -> flask.Response:
    return json_response(_as_text(document))


def packed(values: ArrayLike, dtype: DTypeLike) -> bytes:
    """For a typed array in the page."""
    return np.asarray(values).astype(dtype).tobytes()


def css_colour(colour: ArrayLike) -> str:
    return f"#{packed(colour, np.uint8).hex()}"


def layer_json(layer: Layer) -> dict[str, Any]:
    return {
        "colours": packed(layer.colours, np.uint8),
        "note": layer.note,
        "keys": [each._asdict() | {"colour": css_colour(each.colour)} for each in layer.keys],
        "labels": None if layer.labels is None else packed(layer.labels, "<u2"),
        "values": None if layer.values is None else packed(layer.values, "<f4"),
        "scale": layer.scale and {"ends": layer.scale[:2], "colours": list(map(css_colour, layer.scale.colours[::17]))},
    }


def _as_text(node: Any) -> Any:
    """Names and messages may hold bytes of a file's name that are no text."""
    if isinstance(node, dict):
        return {key: _as_text(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_as_text(each) for each in node]
    if isinstance(node, bytes):
        return base64.b64encode(node).decode()
    return printable(node, len(node)) if isinstance(node, str) else node
