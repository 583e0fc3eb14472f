"""XPath 1.0 on a Native DICOM Model, with results in the kinds of PS3.19 section 9.15."""

import copy
import re
from typing import Any

from lxml import etree

from dicom_io.native_model import NAMESPACE
from serving.hosted.soap import Fault


def query(model: etree._Element, path: str) -> list[tuple[str, str]]:
    """Each node's type, and its XML or its text."""
    if path == "/":  # lxml cannot return the document itself
        return [("Root", _serialised(model))]
    try:
        found = etree.XPath(re.sub(r"^(?=NativeDicomModel\b)", "/", path), regexp=False)(model)
    except (etree.XPathError, ValueError) as error:
        raise Fault(
            f"The XPath {path[:200]!r} cannot be evaluated: {error}. Use XPath 1.0, without prefixes."
        ) from error
    return [_described(each) for each in (found if isinstance(found, list) else [found])]


def _described(node: Any) -> tuple[str, str]:
    if etree.iselement(node):
        return "Element", _serialised(node)
    if isinstance(node, tuple):
        return "Namespace", node[1]
    if isinstance(node, bool | float):
        return "Text", str(node).lower().removesuffix(".0")
    return "Attribute" if getattr(node, "is_attribute", False) else "Text", str(node)


def _serialised(element: etree._Element) -> str:
    (element := copy.deepcopy(element)).set("xmlns", NAMESPACE)
    return etree.tostring(element, encoding="unicode", with_tail=False)
