"""The attributes that results are found by, and their values in a header."""

import enum
import re
from dataclasses import dataclass
from typing import Any

from pydicom import datadict
from werkzeug.exceptions import BadRequest

from pathembed.dicom_io.web.json_writer import Document
from pathembed.serving.results.values import InvalidValueError, Value, comparable, require_valid_text, words_of

WORDS = "~"  # after a name's path: where its single words are indexed
_BY_KEYWORD = {keyword.lower(): f"{tag:08X}" for keyword, tag in datadict.keyword_dict.items() if keyword}


class Level(enum.IntEnum):
    Study = 0
    Series = 1
    Instance = 2

    @property
    def table(self) -> str:
        return ("studies", "series", "instances")[self]


def parse_path(text: str) -> str:
    """Tags or keywords, joined by dots for what is in a sequence, as eight hex digits each."""
    parts = []
    for part in text.strip().split("."):
        tag = re.fullmatch(r"\(?([0-9A-Fa-f]{4}),? ?([0-9A-Fa-f]{4})\)?", part)
        if not (path := f"{tag[1]}{tag[2]}".upper() if tag else _BY_KEYWORD.get(part.lower())):
            raise BadRequest(f"{text[:100]!r} is neither a DICOM keyword nor a tag of eight hex digits.")
        parts.append(path)
    return ".".join(parts)


def name_of(path: str) -> str:
    return ".".join(datadict.keyword_for_tag(int(each, 16)) or each for each in path.split("."))


def is_private(path: str) -> bool:
    return int(path[:4], 16) % 2 == 1


@dataclass(frozen=True)
class Key:
    path: str
    vr: str
    level: Level
    creator: str | None = None

    def place_in(self, header: Document) -> str | None:
        """A private attribute's block is wherever its creator's name is."""
        if not self.creator:
            return self.path[:8]
        group = self.path[:4]
        first, last = f"{group}0000", f"{group}00FF"
        for name in header:
            if first <= name <= last and header[name].get("Value") == [self.creator]:
                return f"{group}{name[6:]}{self.path[6:]}"
        return None

    def entries(self, header: Document, strict: bool) -> set[tuple[str, Value]]:
        """What to index, and under which path. `strict` also refuses text that is too long or has odd characters."""
        if (place := self.place_in(header)) is None or place not in header:
            return set()
        attributes = [header[place]]
        for inner in self.path.split(".")[1:]:
            attributes = [item.get(inner, {}) for each in attributes for item in each.get("Value", ())]
        is_single = not self.creator and datadict.dictionary_VM(int(self.path[-8:], 16)) == "1"
        entries: set[tuple[str, Value]] = set()
        for attribute in attributes:
            for value in attribute.get("Value", [])[: 1 if is_single else None]:
                if strict and attribute["vr"] != self.vr:
                    raise InvalidValueError(f"The attribute has the VR {attribute['vr']}, not {self.vr}.")
                entries |= self._entries_of(value, strict)
        return entries

    def _entries_of(self, value: Any, strict: bool) -> set[tuple[str, Value]]:
        spellings = [each for each in (value.values() if isinstance(value, dict) else [value]) if each is not None]
        for each in spellings if strict else ():
            require_valid_text(self.vr, str(each))
        if isinstance(value, dict):
            groups = [value.get(each, "") for each in ("Alphabetic", "Ideographic", "Phonetic")]
            spellings += ["=".join(groups[:2]), "=".join(groups)]
        entries = {(self.path, comparable(self.vr, each)) for each in spellings if str(each).strip(" \0")}
        words = {(self.path + WORDS, word) for each in spellings if self.vr == "PN" for word in words_of(str(each))}
        return {each for each in entries | words if each[1] != ""}


_STANDARD_KEYWORDS = {  # PS3.18 table 10.6.1-5
    Level.Study: (
        *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ModalitiesInStudy"),
        *("PatientID", "PatientName", "ReferringPhysicianName"),
    ),
    Level.Series: (
        *("SeriesInstanceUID", "SeriesNumber", "Modality"),
        *("PerformedProcedureStepStartDate", "PerformedProcedureStepStartTime"),
        *("RequestAttributesSequence.ScheduledProcedureStepID", "RequestAttributesSequence.RequestedProcedureID"),
    ),
    Level.Instance: ("SOPInstanceUID", "SOPClassUID", "InstanceNumber"),
}
STANDARD = {
    (path := parse_path(keyword)): Key(path, datadict.dictionary_VR(int(path[-8:], 16)), level)
    for level, keywords in _STANDARD_KEYWORDS.items()
    for keyword in keywords
}
UID_PATHS = {level: parse_path(keywords[0]) for level, keywords in _STANDARD_KEYWORDS.items()}
