"""A QIDO-RS query string (PS3.18 section 8.3.4), read as conditions on the index."""

import contextlib
import json
import os
import re
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from werkzeug.exceptions import BadRequest

from pathembed.serving.results.index import key_of
from pathembed.serving.results.keys import STANDARD, UID_PATHS, WORDS, Key, Level, is_private, name_of, parse_path
from pathembed.serving.results.values import MOMENTS, TEXT_LENGTHS, InvalidValueError, Value, comparable, words_of

MAX_PAGE = 1000
_MAX_CONDITIONS = 200
_HIGHEST = chr(0x10FFFF)


@dataclass(frozen=True)
class Condition:
    path: str
    level: Level
    test: str  # SQL of our own about `value`; what the caller wrote is in `values`
    values: tuple[Value, ...]


@dataclass
class Query:
    level: Level
    conditions: list[Condition] = field(default_factory=list)
    keys: list[Key] = field(default_factory=list)  # that were named, and so are returned
    included: list[str] = field(default_factory=list)  # paths, or "all"
    limit: int = MAX_PAGE
    offset: int = 0

    def restrict(self, level: Level, uids: Iterable[str]) -> None:
        self.conditions.append(_any_of(STANDARD[UID_PATHS[level]], uids))


def parse_query(level: Level, arguments: Iterable[tuple[str, str]], tags: Mapping[str, sqlite3.Row]) -> Query:
    query, wanted, is_fuzzy = Query(level), dict[Key, list[str]](), False
    for name, text in arguments:
        match name.lower():
            case "limit" | "offset" as word:
                setattr(query, word, parse_paging(word, text))
            case "fuzzymatching":
                if text.lower() not in ("true", "false"):
                    raise BadRequest("fuzzymatching must be true or false.")
                is_fuzzy = text.lower() == "true"
            case "includefield":
                fields = filter(None, map(str.strip, text.split(",")))
                query.included += ["all" if each.lower() == "all" else parse_path(each)[:8] for each in fields]
            case "accept" | "charset":
                pass
            case _:
                wanted.setdefault(_searchable(parse_path(name), level, tags), []).append(text.strip())
    for key, texts in wanted.items():
        query.keys.append(key)
        try:
            query.conditions += _conditions(key, texts, is_fuzzy)
        except InvalidValueError as error:
            raise BadRequest(f"{name_of(key.path)}: {error}") from None
    if len(query.conditions) > _MAX_CONDITIONS:
        raise BadRequest(f"The query has more than {_MAX_CONDITIONS} conditions. Leave some out.")
    return query


def parse_paging(word: str, text: str) -> int:
    least = int(word == "limit")
    if not re.fullmatch(r"[0-9]{1,18}", text.strip()) or int(text) < least:
        raise BadRequest(f"{word} must be a whole number, {least} or more.")
    return min(int(text), MAX_PAGE) if word == "limit" else int(text)


def _searchable(path: str, level: Level, tags: Mapping[str, sqlite3.Row]) -> Key:
    name, place = name_of(path), f"/results/extendedquerytags/{path}"
    if "." in path and path not in STANDARD:
        raise BadRequest(f"{name} is inside a sequence, and cannot be searched by.")
    if path not in STANDARD and path not in tags:
        addition = {"path": name, "level": level.name}
        addition |= {"vr": "LO", "privateCreator": "PATHEMBED"} if is_private(path) else {}
        raise BadRequest(
            f"{name} is not indexed. To add it, POST {json.dumps([addition])} to /results/extendedquerytags"
            + (", with the tag's own VR and creator." if is_private(path) else ".")
        )
    if (tag := tags.get(path)) and tag["status"] != "Ready":
        raise BadRequest(f"{name} has the status {tag['status']}, and can be searched by only when Ready. See {place}.")
    if tag and tag["query_status"] != "Enabled":
        raise BadRequest(f'{name} is Disabled. See {place}/errors, then PATCH {{"queryStatus": "Enabled"}} to {place}.')
    if (key := key_of(tag) if tag else STANDARD[path]).level > level:
        raise BadRequest(f"{name} is indexed at the {key.level.name} level. Search /results/{key.level.table} by it.")
    return key


def _conditions(key: Key, texts: list[str], is_fuzzy: bool) -> Iterator[Condition]:
    """PS3.4 section C.2.2.2."""
    if len(texts) > 1 and key.vr not in ("UI", "CS"):
        raise InvalidValueError("It is given more than once. Give one value.")
    if not (text := ",".join(filter(None, texts))).strip("*"):
        return
    if "\0" in text:
        raise InvalidValueError("It has a null character.")
    texts = re.split(r"[,\\]", text) if key.vr in ("UI", "CS") else [text]
    if key.vr == "PN" and is_fuzzy and (words := words_of(text)):
        yield from (_like_any(key.path + WORDS, key.level, [f"{each}*"]) for each in words)
    elif key.vr in TEXT_LENGTHS and re.search(r"[*?]", text):
        texts += [re.sub(r"(\^\*)+$", "", text)] if key.vr == "PN" else []  # a name is kept without empty components
        yield _like_any(key.path, key.level, {str(comparable(key.vr, each)) for each in texts})
    elif key.vr in MOMENTS and "-" in text and not _is_valid(key.vr, text):
        yield Condition(key.path, key.level, "value BETWEEN ? AND ?", _range(key.vr, text))
    else:
        yield _any_of(key, [comparable(key.vr, each) for each in texts])


def _any_of(key: Key, values: Iterable[Value]) -> Condition:
    values = tuple(values)
    return Condition(key.path, key.level, f"value IN ({', '.join('?' * len(values))})", values)


def _like_any(path: str, level: Level, patterns: Collection[str]) -> Condition:
    if len(patterns) > _MAX_CONDITIONS:
        raise InvalidValueError(f"It lists more than {_MAX_CONDITIONS} patterns.")
    start = os.path.commonprefix([re.split(r"[*?]", each)[0] for each in patterns])  # noqa: RUF071
    values = start, start + _HIGHEST, *(each.replace("[", "[[]") for each in patterns)
    return Condition(
        path, level, f"value BETWEEN ? AND ? AND ({' OR '.join(['value GLOB ?'] * len(patterns))})", values
    )


def _is_valid(vr: str, text: str) -> bool:
    with contextlib.suppress(InvalidValueError):
        return bool(comparable(vr, text))
    return False


def _range(vr: str, text: str) -> tuple[Value, Value]:
    """A hyphen may also begin an offset from UTC, so each is tried."""
    splits = [(text[:at].strip(), text[at + 1 :].strip()) for at, each in enumerate(text[:100]) if each == "-"]
    for first, last in splits:
        if (first or last) and all(_is_valid(vr, each) for each in (first, last) if each):
            low, high = comparable(vr, first) if first else "", comparable(vr, last, latest=True) if last else _HIGHEST
            if str(low) <= str(high):
                return low, high
    raise InvalidValueError(f"A range must be FIRST-LAST, FIRST- or -LAST, in order, with values of {vr}.")
