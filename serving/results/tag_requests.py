"""The bodies that add and change extended query tags."""

import re
from collections.abc import Sequence
from typing import Any

from pydicom import datadict
from werkzeug.exceptions import BadRequest

from pathembed.serving.results.keys import Key, Level, is_private, name_of, parse_path
from pathembed.serving.results.values import INDEXABLE


def parse_additions(body: Any) -> list[Key]:
    if not isinstance(body, list) or not body:
        raise BadRequest(
            'The body must be a list of tags, such as [{"path": "ContainerIdentifier", "level": "Series"}].'
        )
    keys = [_key(_fields(each, "path", "vr", "privateCreator", "level")) for each in body]
    if len({each.path for each in keys}) < len(keys):
        raise BadRequest("The list has a tag twice. Give each once.")
    return keys


def parse_query_status(body: Any) -> str:
    return _choice("queryStatus", _fields(body, "queryStatus").get("queryStatus", ""), ("Enabled", "Disabled"))


def _fields(document: Any, *names: str) -> dict[str, str]:
    """Names in any case. Null and "" are as good as absent."""
    if not isinstance(document, dict):
        raise BadRequest(f"A JSON object with {', '.join(names)} was expected.")
    fields = {}
    for given, value in document.items():
        name = _choice(f"The field {given[:50]!r}", given, names)
        if not isinstance(value, str | None) or name in fields:
            raise BadRequest(f"{name} must be one string.")
        fields[name] = (value or "").strip()
    return {name: value for name, value in fields.items() if value}


def _choice(subject: str, given: str, choices: Sequence[str]) -> str:
    for each in choices:
        if each.lower() == given.strip().lower():
            return each
    raise BadRequest(f"{subject} must be one of {', '.join(choices)}.")


def _key(fields: dict[str, str]) -> Key:
    if "path" not in fields:
        raise BadRequest("Each tag needs a path: a DICOM keyword, or eight hex digits.")
    name, creator = name_of(path := parse_path(fields["path"])), fields.get("privateCreator")
    if "." in path:
        raise BadRequest(f"{name} is inside a sequence, and only top-level attributes can be indexed.")
    level = Level[_choice(f"The level of {name}", fields.get("level", ""), list(Level.__members__))]
    if is_private(path):
        return Key(path, _private_vr(path, fields.get("vr", ""), creator), level, creator)
    if path < "0008" or re.fullmatch(r"NumberOf\w+Related\w+|InstanceAvailability|RetrieveURL", name):
        raise BadRequest(f"{name} is not an attribute of an instance's dataset, so it cannot be indexed.")
    if creator:
        raise BadRequest(f"{name} is not private. Leave out privateCreator.")
    try:
        stated = datadict.dictionary_VR(int(path, 16))
    except KeyError:
        raise BadRequest(f"{path} is not in the DICOM dictionary. A private tag has an odd group.") from None
    if not (possible := [each for each in stated.split(" or ") if each in INDEXABLE]):
        raise BadRequest(f"{name} has the VR {stated}. Only these can be indexed: {', '.join(INDEXABLE)}.")
    return Key(path, _choice(f"The vr of {name}", fields.get("vr", possible[0]), possible), level)


def _private_vr(path: str, vr: str, creator: str | None) -> str:
    if int(path[4:], 16) < 0x1000:
        raise BadRequest(f"{path} is not a private data element: those begin at {path[:4]}1000.")
    if not re.fullmatch(r"[^\\\x00-\x1f\ud800-\udfff]{1,64}", creator or ""):
        raise BadRequest(f"{path} is private, so it needs a privateCreator of up to 64 characters. Ours is PATHEMBED.")
    return _choice(f"The vr of the private tag {path}", vr, INDEXABLE)
