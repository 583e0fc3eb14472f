"""An annotation group's Measurements Sequence (PS3.3 C.37.1.2), encoded in Explicit VR Little Endian.

As pydicom datasets, the four that each dimension needs take about a millisecond to build and write.
"""

import struct

import numpy as np
from numpy.typing import NDArray
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.tag import ItemTag, Tag
from pydicom.valuerep import EXPLICIT_VR_LENGTH_32

OWN_SCHEME = "99PATHEMBED"
_KEYWORDS = (
    *("CodeValue", "CodingSchemeDesignator", "CodeMeaning", "MeasurementUnitsCodeSequence", "ConceptNameCodeSequence"),
    *("MeasurementValuesSequence", "FloatingPointValues", "AnnotationIndexList"),
)
_TAGS_AND_VRS = {keyword: (Tag(keyword), dictionary_VR(keyword)) for keyword in _KEYWORDS}


def measurements_sequence(vectors: NDArray[np.float32]) -> RawDataElement:
    """`vectors` is [N,D]. Each of the D items holds one dimension of all N annotations."""
    units = _element("MeasurementUnitsCodeSequence", _code("1", "UCUM", "no units"))
    value = b"".join(
        _item(
            units,
            _element("ConceptNameCodeSequence", _code(f"E{index}", OWN_SCHEME, f"Embedding {index}")),
            _element("MeasurementValuesSequence", _values(column)),
        )
        for index, column in enumerate(np.ascontiguousarray(vectors.T, "<f4"))
    )
    return RawDataElement(Tag("MeasurementsSequence"), "SQ", len(value), value, 0, False, True)


def _values(column: NDArray[np.float32]) -> bytes:
    is_known = ~np.isnan(column)
    values = _element("FloatingPointValues", column[is_known].tobytes())
    if is_known.all():
        return _item(values)
    return _item(values, _element("AnnotationIndexList", (np.flatnonzero(is_known) + 1).astype("<u4").tobytes()))


def _code(value: str, scheme: str, meaning: str) -> bytes:
    return _item(_text("CodeValue", value), _text("CodingSchemeDesignator", scheme), _text("CodeMeaning", meaning))


def _text(keyword: str, text: str) -> bytes:
    return _element(keyword, text.encode("ascii") + b" " * (len(text) % 2))


def _element(keyword: str, value: bytes) -> bytes:
    """PS3.5 section 7.1.2."""
    tag, vr = _TAGS_AND_VRS[keyword]
    layout = "<HH2s2xL" if vr in EXPLICIT_VR_LENGTH_32 else "<HH2sH"
    return struct.pack(layout, tag.group, tag.element, vr.encode(), len(value)) + value


def _item(*elements: bytes) -> bytes:
    """PS3.5 section 7.5. The elements are in the order of their tags."""
    return struct.pack("<HHL", ItemTag.group, ItemTag.element, sum(map(len, elements))) + b"".join(elements)
