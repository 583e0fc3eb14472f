"""The words in which each group of routes describes itself for /openapi.json."""

from typing import Any

Schema = dict[str, Any]

TEXT: Schema = {"type": "string"}
WHOLE: Schema = {"type": "integer"}


def named(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def one_of(*words: str) -> Schema:
    return {"type": "string", "enum": list(words)}


def record(required: dict[str, Schema], optional: dict[str, Schema] | None = None) -> Schema:
    return {"type": "object", "required": list(required), "properties": required | (optional or {})}


def reply(description: str, schema: Schema | None = None, media_type: str = "application/json") -> Schema:
    return {"description": description} | ({} if schema is None else {"content": {media_type: {"schema": schema}}})


def body(schema: Schema, example: object) -> Schema:
    return {"required": True, "content": {"application/json": {"schema": schema, "example": example}}}


def parameter(name: str, place: str = "path", schema: Schema = TEXT, description: str = "") -> Schema:
    return {"name": name, "in": place, "required": place == "path", "schema": schema, "description": description}


_REFUSALS = {
    400: "The request cannot be used.",
    401: "The service has a token, and it was not sent.",
    403: "A browser sent it for a page of another origin, or under a foreign host name.",
    404: "There is no such thing.",
    406: "It cannot be given in a form that Accept allows.",
    408: "The body did not arrive in time.",
    409: "It exists already.",
    413: "The body is over a limit.",
    415: "The body's type or encoding is not supported.",
    416: "The Range lies outside the value.",
    422: "The request cannot be used; invalid-params names the field.",
    429: "The service is full. Wait for Retry-After.",
    503: "The service is starting or stopping, or cannot use its disk.",
    504: "The request took longer than its limit.",
}


def refusals(*statuses: int, as_problems: bool = False) -> dict[str, Schema]:
    shape = (named("Problem"), "application/problem+json") if as_problems else (named("Refusal"), "application/json")
    return {str(status): reply(_REFUSALS[status], *shape) for status in (401, 403, *statuses)}
