"""A dataset written in the DICOM JSON model (PS3.18 annex F), with its binary values given by reference."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset
from pydicom.valuerep import BYTES_VR

Document = dict[str, Any]


def to_document(dataset: Dataset, link: Callable[[str], str] | None = None, place: str = "") -> Document:
    """`link` gives the URI for a binary value's place, such as 006A0002/0/00660016. Without it they are left out."""
    document: Document = {}
    for element in dataset:
        name = f"{element.tag:08X}"
        attribute: Document = document.setdefault(name, {"vr": str(element.VR)})
        if element.is_empty:
            continue
        if element.VR == "SQ":
            items = [to_document(item, link, f"{place}{name}/{index}/") for index, item in enumerate(element.value)]
            attribute.update(Value=items)
        elif element.VR in BYTES_VR:
            attribute.update({"BulkDataURI": link(place + name)} if link else {})
        else:
            attribute.update(Value=_values(element))
    return document


def binary_values(dataset: Dataset, wanted: str = "", place: str = "") -> Iterator[tuple[str, bytes]]:
    """Each binary value with its place; or the one at `wanted`, without parsing the others."""
    for tag in dataset.keys():  # noqa: SIM118  (iterating over the dataset would parse each element)
        here = f"{place}{tag:08X}"
        if wanted and not wanted.startswith(here):
            continue
        if (element := dataset[tag]).VR == "SQ":
            for index, item in enumerate(element.value):
                if not wanted or wanted.startswith(f"{here}/{index}/"):
                    yield from binary_values(item, wanted, f"{here}/{index}/")
        elif element.VR in BYTES_VR and element.value and wanted in ("", here):
            yield here, element.value


def _values(element: DataElement) -> list[Any]:
    """A value that does not fit its VR stays as text."""
    with contextlib.suppress(ValueError, TypeError, AttributeError, OverflowError):
        return list(element.to_json_dict(None, 0)["Value"])
    return [str(each) for each in (element.value if element.VM > 1 else [element.value])]
