"""Answers a query from the index, in the order in which results were kept."""

import sqlite3
from collections.abc import Iterable

from pathembed.dicom_io.web.json_writer import Document
from pathembed.serving.results.index import MODALITIES_IN_STUDY, modalities_in, unpacked
from pathembed.serving.results.keys import STANDARD, UID_PATHS, Key, Level, is_private, parse_path
from pathembed.serving.results.query import Condition, Query
from pathembed.serving.results.urls import resource_url
from pathembed.serving.results.values import Value

_FEW = 2000  # matches that are quicker to sort than to come upon in order
_ALSO_RETURNED = {  # PS3.18 section 10.6.3.3, beside the keys
    Level.Study: ("SpecificCharacterSet", "TimezoneOffsetFromUTC", "PatientBirthDate", "PatientSex"),
    Level.Series: ("SeriesDescription",),
    Level.Instance: ("AvailableTransferSyntaxUID",),
}
_RETURNED = {
    level: {parse_path(each) for upper in Level if upper <= level for each in _ALSO_RETURNED[upper]}
    | {key.path[:8] for key in STANDARD.values() if key.level <= level}
    for level in Level
}
_STUDY_GROUPS = ("0010", "0012", "0032", "0038")
_OF_A_STUDY = {
    parse_path(each) for each in ("StudyDescription", "IssuerOfAccessionNumberSequence", "ProcedureCodeSequence")
}
_OF_AN_INSTANCE = {
    parse_path(each) for each in ("InstanceCreationDate", "InstanceCreationTime", "ContentDate", "ContentTime")
} | (_RETURNED[Level.Instance] - _RETURNED[Level.Series])
_COUNTS = (  # the attribute, its level, and what is counted
    ("NumberOfStudyRelatedSeries", Level.Study, "series"),
    ("NumberOfStudyRelatedInstances", Level.Study, "instances"),
    ("NumberOfSeriesRelatedInstances", Level.Series, "instances"),
)


def search(sql: sqlite3.Connection, query: Query, extended: Iterable[Key], root: str) -> tuple[list[Document], bool]:
    """A page of matches, and whether more follow. `root` is the archive's URL."""
    numbers, keys = _matches(sql, query), list(extended)
    return [_describe(sql, each, query, keys, root) for each in numbers[: query.limit]], len(numbers) > query.limit


def _matches(sql: sqlite3.Connection, query: Query) -> list[int]:
    """The time must not grow with the archive, and SQLite cannot tell a rare value from a common one.

    So each condition is counted, as far as `_FEW`. A rare one gives the candidates. If all are common, rows are tried
    in order from the first that could match, until the page is full. A study is given as its latest matching series.
    """
    tests, values = ["1"], list[Value]()

    def add(template: str, condition: Condition) -> None:
        owner = "t.series" if condition.level < query.level == Level.Instance else "t.id"
        tests.append(template.format(owner=owner, where=f"path = ? AND {condition.test}"))
        values.extend([condition.path, *condition.values])

    counts = {each: _count(sql, each) for each in query.conditions}
    rarest = min(counts, key=counts.__getitem__, default=None)
    if rarest and counts[rarest] < _FEW:
        add("{owner} IN (SELECT owner FROM tag_values WHERE {where})", rarest)
    elif single := next((each for each in counts if len(each.values) == 1), None):
        add("t.id >= (SELECT min(owner) FROM tag_values WHERE {where})", single)
    for each in counts:
        add("EXISTS (SELECT 1 FROM tag_values INDEXED BY values_by_owner WHERE owner = {owner} AND {where})", each)
    is_study, table = query.level == Level.Study, max(query.level, Level.Series).table
    order = "+" * bool(rarest and counts[rarest] < _FEW) + ("t.study" if is_study else "t.id")  # +: sort, do not walk
    found = f"{'max(t.id)' if is_study else 't.id'} FROM {table} t WHERE {' AND '.join(tests)}"
    statement = f"SELECT {found} {f'GROUP BY {order}' * is_study} ORDER BY {order} LIMIT ? OFFSET ?"
    return [row[0] for row in sql.execute(statement, [*values, query.limit + 1, query.offset])]


def _count(sql: sqlite3.Connection, condition: Condition) -> int:
    statement = f"SELECT count(*) FROM (SELECT 1 FROM tag_values WHERE path = ? AND {condition.test} LIMIT ?)"
    return int(sql.execute(statement, [condition.path, *condition.values, _FEW]).fetchone()[0])


def _describe(sql: sqlite3.Connection, number: int, query: Query, extended: list[Key], root: str) -> Document:
    """A series has the number of its first instance, which describes it."""
    level, row = query.level, sql.execute("SELECT * FROM instances WHERE id = ?", [number]).fetchone()
    header = unpacked(row["header"])
    names = _RETURNED[level] | {key.place_in(header) for key in query.keys}
    if query.included:
        indexed = {key.place_in(header) for key in extended if key.level <= level}
        asked = header if "all" in query.included else query.included
        names |= {each for each in asked if each in indexed or _belongs(each, level)}
    names |= {f"{each[:4]}00{each[4:6]}" for each in names if each and is_private(each)}  # their creators
    url = resource_url(root, (header[UID_PATHS[each]]["Value"][0] for each in Level if each <= level))
    document = {name: header[name] for name in names if name in header} | {
        parse_path("RetrieveURL"): {"vr": "UR", "Value": [url]},
        parse_path("InstanceAvailability"): {"vr": "CS", "Value": ["ONLINE"]},
        MODALITIES_IN_STUDY: {"vr": "CS", "Value": modalities_in(sql, row["study"])},
    }
    for keyword, owner, table in (each for each in _COUNTS if each[1] <= level):
        column = owner.name.lower()
        (count,) = sql.execute(f"SELECT count(*) FROM {table} WHERE {column} = ?", [row[column]]).fetchone()
        document[parse_path(keyword)] = {"vr": "IS", "Value": [count]}
    return dict(sorted(document.items()))


def _belongs(path: str, level: Level) -> bool:
    if level == Level.Study:
        return path.startswith(_STUDY_GROUPS) or path in _OF_A_STUDY
    return level == Level.Instance or path not in _OF_AN_INSTANCE
