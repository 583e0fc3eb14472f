"""The DICOM JSON model (PS3.18 annex F) as pydicom datasets, forgiving what stores get wrong.

pydicom's own reader fails a whole instance for one bad value, and logs the value, which may name a patient.
"""

import base64
import contextlib
import reprlib
from dataclasses import dataclass
from typing import Any

from pydicom import config
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset

_PER_FRAME_GROUPS = "52009230"  # up to hundreds of thousands of items, needed only for sparse tiling
_MAX_DEPTH = 16
_NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")


@dataclass(frozen=True)
class BulkData:
    """Stands in a dataset for a value that the store keeps elsewhere."""

    uri: str


class _Unreadable(str):
    """A value that does not fit its VR. Whatever needs it refuses it, instead of assuming a default."""


def is_plain(element: DataElement) -> bool:
    """Whether the element holds its own, valid value."""
    return not isinstance(element.value, BulkData | _Unreadable)


def to_dataset(document: Any, depth: int = 0) -> Dataset:
    dataset = Dataset()
    for key, attribute in document.items() if isinstance(document, dict) and depth < _MAX_DEPTH else ():
        if key != _PER_FRAME_GROUPS and isinstance(attribute, dict):
            with contextlib.suppress(ValueError, OverflowError):  # the key is not a tag
                dataset.add(_element(int(key, 16), attribute, depth))
    return dataset


def _element(tag: int, attribute: dict[str, Any], depth: int) -> DataElement:
    vr, values = attribute.get("vr"), attribute.get("Value")
    vr = vr if isinstance(vr, str) else "UN"
    values = values if isinstance(values, list) else [] if values is None else [values]
    if (uri := _only(attribute.get("BulkDataURI"))) and isinstance(uri, str):
        return DataElement(tag, "OB", BulkData(uri), already_converted=True)
    try:
        if vr == "SQ":
            return DataElement(tag, vr, [to_dataset(item, depth + 1) for item in values])
        if "InlineBinary" in attribute:
            return DataElement(tag, "OB", base64.b64decode(_only(attribute["InlineBinary"]) or ""))
        if vr == "PN":
            values = [_person_name(each) for each in values]
        if uri or any(isinstance(each, list | dict) for each in values):  # pydicom would keep them, however deep
            raise TypeError
        if vr == "DS":  # a JSON number can have more digits than the 16 that a decimal string allows
            values = [f"{each:.10g}" if isinstance(each, float) else each for each in values]
        values = ["" if each is None else each for each in values]
        return DataElement(tag, vr, values if len(values) > 1 else _only(values), validation_mode=config.IGNORE)
    except ValueError, TypeError, AttributeError, OverflowError:
        return DataElement(tag, "UT", _Unreadable(reprlib.repr(values)), already_converted=True)


def _only(value: Any) -> Any:
    return (value[0] if value else None) if isinstance(value, list) else value


def _person_name(name: Any) -> Any:
    return "=".join(name.get(group, "") for group in _NAME_GROUPS).rstrip("=") if isinstance(name, dict) else name
