"""DICOM values in the one form in which they are indexed and compared (PS3.5 section 6.2)."""

import contextlib
import datetime
import math
import re
import struct
import unicodedata
from typing import Any

Value = str | int | float

TEXT_LENGTHS = {"AE": 16, "CS": 16, "LO": 64, "PN": 64, "SH": 16}
MOMENTS = ("DA", "DT", "TM")
_WHOLE_RANGES = {
    "IS": (-(2**31), 2**31),
    "SL": (-(2**31), 2**31),
    "SS": (-(2**15), 2**15),
    "UL": (0, 2**32),
    "US": (0, 2**16),
}
_REALS = ("DS", "FD", "FL")
INDEXABLE = tuple(sorted([*TEXT_LENGTHS, *MOMENTS, *_WHOLE_RANGES, *_REALS, "AS", "UI"]))

_TIME = r"(?:[01]\d|2[0-3])(?:[0-5]\d(?:(?:[0-5]\d|60)(?:\.\d{1,6})?)?)?"
_FORMS = {
    "AS": (r"\d{3}[DWMY]", "three digits and D, W, M or Y"),
    "UI": (r"[0-9A-Za-z][0-9A-Za-z._-]{0,127}", "a UID"),
    "DA": (r"\d{8}", "a date, YYYYMMDD"),
    "TM": (_TIME, "a time, HHMMSS.FFFFFF or its start"),
    "DT": (
        rf"\d{{4}}(?:\d\d(?:\d\d(?:{_TIME})?)?)?(?:\+(?:0\d|1[0-4])[0-5]\d|-(?:0\d|1[0-2])[0-5]\d)?",
        "a date and time, YYYYMMDDHHMMSS.FFFFFF or its start, with an optional +HHMM",
    ),
}
_STROKED = str.maketrans("øłđħı", "oldhi")  # letters that Unicode does not take apart
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_EARLIEST, _LATEST = "00000101000000.000000", "99991231235959.999999"


class InvalidValueError(Exception):
    """Its words say what the value must be, and never what it is."""


def comparable(vr: str, value: Any, latest: bool = False) -> Value:
    """A moment without its finer parts stands for its start, or with `latest` for its end."""
    text = str(value).strip(" \0")
    if vr in _FORMS and not re.fullmatch(_FORMS[vr][0], text, re.ASCII):
        raise InvalidValueError(f"A value of {vr} must be {_FORMS[vr][1]}.")
    if vr in _REALS or vr in _WHOLE_RANGES:
        return _number(vr, text)
    if vr == "TM":
        return text + (_LATEST if latest else _EARLIEST)[8 + len(text) :]
    if vr in MOMENTS:
        return _moment(vr, text, latest)
    return "=".join(group.rstrip("^ ") for group in _folded(text).split("=")).rstrip("=") if vr == "PN" else text


def require_valid_text(vr: str, text: str) -> None:
    if vr in TEXT_LENGTHS and len(text.strip()) > TEXT_LENGTHS[vr]:
        raise InvalidValueError(f"A value of {vr} may have at most {TEXT_LENGTHS[vr]} characters.")
    if vr in TEXT_LENGTHS and re.search(r"[^A-Z0-9 _]" if vr == "CS" else r"[\x00-\x1a\x1c-\x1f]", text):
        raise InvalidValueError(f"The value has a character that {vr} does not allow.")


def words_of(name: str) -> list[str]:
    """For fuzzy matching: without case or accents."""
    plain = "".join(each for each in unicodedata.normalize("NFKD", name) if not unicodedata.combining(each))
    return list(dict.fromkeys(re.findall(r"[^\s^=,.-]+", _folded(plain).translate(_STROKED))))


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()


def _number(vr: str, text: str) -> int | float:
    number = float(text) if re.fullmatch(_NUMBER, text, re.ASCII) else math.nan
    if vr in _WHOLE_RANGES:
        low, high = _WHOLE_RANGES[vr]
        if not (low <= number < high and number.is_integer()):
            raise InvalidValueError(f"A value of {vr} must be a whole number from {low} to {high - 1}.")
        return int(number)
    with contextlib.suppress(OverflowError):
        if math.isfinite(number := struct.unpack("<f", struct.pack("<f", number))[0] if vr == "FL" else number):
            return number
    raise InvalidValueError(f"A value of {vr} must be a finite number.")


def _moment(vr: str, text: str, latest: bool) -> str:
    """One with an offset is moved to UTC; one without is taken as it is."""
    local, offset = (text[:-5], text[-5:]) if text[-5:-4] in ("+", "-") else (text, "")
    first, filled = local + _EARLIEST[len(local) :], local + (_LATEST if latest else _EARLIEST)[len(local) :]
    try:
        datetime.date.fromisoformat(first[:8])
        if offset and len(local) >= 10:
            moved = datetime.datetime.strptime(filled[:12] + offset, "%Y%m%d%H%M%z").astimezone(datetime.UTC)
            return f"{moved.year:04}{moved:%m%d%H%M}{filled[12:]}"
    except ValueError, OverflowError:
        raise InvalidValueError(f"A value of {vr} must be a day of the calendar.") from None
    return filled[:8] if vr == "DA" else filled
