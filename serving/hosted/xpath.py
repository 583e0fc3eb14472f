"""XPath 1.0 on a Native DICOM Model, with results in the kinds of PS3.19 section 9.15."""

import copy
from typing import Any

from lxml import etree

from pathembed.dicom_io.objects.native_model import NAMESPACE
from pathembed.serving.hosted.soap import Fault


def query(model: etree._Element, path: str) -> list[tuple[str, str]]:
    """Each node's type, and its XML or its text."""
    captured: list[Any] = []
    try:
        etree.XPath(path, regexp=False)
        # lxml starts at the root element and cannot return the document, so the path is run inside a predicate on it.
        functions = {(None, "capture"): lambda _, value: captured.append(value)}
        etree.XPath(f"/self::node()[capture({path})]", regexp=False, extensions=functions)(model)
        if not isinstance(found := captured[0], list):
            etree.XPath(f"/self::node()[capture(string({path}))]", regexp=False, extensions=functions)(model)
            return [("Text", str(captured[1]))]
        has_root = etree.XPath(f"boolean(/self::node()[({path})[not(..)]])", regexp=False)(model)
    except (etree.XPathError, ValueError) as error:
        raise Fault(
            f"The XPath {path[:200]!r} cannot be evaluated: {error}. Use XPath 1.0, without prefixes."
        ) from error
    return [("Root", _serialised(model)) for _ in range(bool(has_root))] + [_described(each) for each in found]


def _described(node: Any) -> tuple[str, str]:
    if etree.iselement(node):
        return "Element", _serialised(node)
    if isinstance(node, tuple):
        return "Namespace", node[1]
    return "Attribute" if node.is_attribute else "Text", str(node)


def _serialised(element: etree._Element) -> str:
    (element := copy.deepcopy(element)).set("xmlns", NAMESPACE)
    return etree.tostring(element, encoding="unicode", with_tail=False)
