"""`python -m container.schemata` writes Vertex AI's PredictSchemata from the models of a request and a reply."""

from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel

from pathembed.serving.predict.reply_schema import Prediction
from pathembed.serving.predict.request_schema import PredictInstance

Schema = dict[str, Any]

FOLDER = Path(__file__).with_name("vertex")
_HEADER = "# An OpenAPI 3.0.2 Schema Object. Do not edit: `python -m container.schemata` writes it.\n"
_SAME_IN_BOTH = ("type", "description", "required", "enum", "minItems", "maxItems", "minimum", "maximum")
_TRANSLATED = ("$defs", "title", "default", "properties", "items", "additionalProperties")
_BOUNDS = {"exclusiveMinimum": "minimum", "exclusiveMaximum": "maximum"}


def instance_schema() -> Schema:
    schema = _schema_of(PredictInstance)
    schema["anyOf"] = [{"required": [name]} for name in ("raw_image_bytes", "image_file_uri", "dicom_path")]
    for field in schema["properties"]["extensions"]["properties"].values():
        if field["type"] == "boolean":  # Google's client sends "True" and "False"
            field["anyOf"] = [{"type": field.pop("type")}, {"type": "string", "enum": ["True", "False"]}]
    return schema


def prediction_schema() -> Schema:
    return _schema_of(Prediction) | {"oneOf": [{"required": [name]} for name in Prediction.model_fields]}


def documents() -> dict[str, str]:
    schemata = {"instance.yaml": instance_schema(), "prediction.yaml": prediction_schema()}
    return {name: _HEADER + yaml.safe_dump(schema, sort_keys=False, width=120) for name, schema in schemata.items()}


def to_openapi(schema: Schema, definitions: Schema) -> Schema:
    """JSON Schema 2020-12 in OpenAPI 3.0's dialect. References are inlined: a lone Schema Object has no components."""
    if "$ref" in schema:
        target = definitions[schema["$ref"].rpartition("/")[2]]
        return to_openapi(target | _without(schema, "$ref"), definitions)
    if "anyOf" in schema:
        (kind,) = (each for each in schema["anyOf"] if each != {"type": "null"})
        return to_openapi(kind | _without(schema, "anyOf"), definitions) | {"nullable": True}
    if unknown := schema.keys() - {*_SAME_IN_BOTH, *_TRANSLATED, *_BOUNDS}:
        raise ValueError(f"to_openapi has no translation of {', '.join(sorted(unknown))}. Add one.")

    result = {name: schema[name] for name in _SAME_IN_BOTH if name in schema}
    if isinstance(schema.get("default"), bool | int | float | str):
        result["default"] = schema["default"]
    for exclusive, bound in _BOUNDS.items():
        if exclusive in schema:
            result |= {bound: schema[exclusive], exclusive: True}
    if (others := schema.get("additionalProperties", True)) is not True:
        result["additionalProperties"] = others and to_openapi(others, definitions)
    if "items" in schema:
        result["items"] = to_openapi(schema["items"], definitions)
    if "properties" in schema:
        result["properties"] = {name: to_openapi(each, definitions) for name, each in schema["properties"].items()}
    return result


def _schema_of(model: type[BaseModel]) -> Schema:
    schema = model.model_json_schema()
    return {"title": schema["title"]} | to_openapi(schema, schema["$defs"])


def _without(schema: Schema, keyword: str) -> Schema:
    return {name: value for name, value in schema.items() if name != keyword}


if __name__ == "__main__":
    for name, text in documents().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
        print(FOLDER / name)
