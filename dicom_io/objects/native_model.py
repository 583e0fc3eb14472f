"""A dataset as the Native DICOM Model (PS3.19 annex A.1), with its binary values given by reference."""

import re
from collections.abc import Callable

from lxml import etree
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset
from pydicom.valuerep import BYTES_VR

NATIVE_MODEL_UID = "1.2.840.10008.7.1.1"
NAMESPACE = "http://dicom.nema.org/PS3.19/models/NativeDICOM"

_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_COMPONENTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")


def xml_safe(text: object) -> str:
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", str(text))


def to_native_model(dataset: Dataset, refer: Callable[[bytes], str]) -> etree._Element:
    """`refer` gives each binary value's UUID, in the order of the file.

    The elements have no namespace until they are written out, since the standard's XPath examples use no prefix.
    """
    root = etree.Element("NativeDicomModel", {"{http://www.w3.org/XML/1998/namespace}space": "preserve"})
    _add_attributes(root, dataset, refer)
    return root


def _add_attributes(parent: etree._Element, dataset: Dataset, refer: Callable[[bytes], str]) -> None:
    for element in dataset:
        tag = element.tag
        if tag.element == 0 or tag.is_private_creator:
            continue
        names = {"tag": f"{tag & 0xFFFF00FF if tag.is_private else tag:08X}", "vr": str(element.VR)}
        names |= {"keyword": element.keyword} if element.keyword else {}
        names |= {"privateCreator": xml_safe(element.private_creator or "")} if tag.is_private else {}
        attribute = etree.SubElement(parent, "DicomAttribute", names)
        if not element.is_empty:
            _add_values(attribute, element, refer)


def _add_values(attribute: etree._Element, element: DataElement, refer: Callable[[bytes], str]) -> None:
    if element.VR in BYTES_VR:
        etree.SubElement(attribute, "BulkData", uuid=refer(element.value))
        return
    for number, value in enumerate(element.value if element.VR == "SQ" or element.VM > 1 else [element.value], 1):
        name = {"SQ": "Item", "PN": "PersonName"}.get(element.VR, "Value")
        child = etree.SubElement(attribute, name, number=str(number))
        if element.VR == "SQ":
            _add_attributes(child, value, refer)
        elif element.VR == "PN":
            _add_name(child, xml_safe(value))
        else:
            child.text = f"{value:08X}" if element.VR == "AT" else xml_safe("" if value is None else value)


def _add_name(parent: etree._Element, name: str) -> None:
    for group_name, group in zip(_GROUPS, name.split("="), strict=False):
        if components := [each for each in zip(_COMPONENTS, group.split("^"), strict=False) if each[1]]:
            holder = etree.SubElement(parent, group_name)
            for component_name, text in components:
                etree.SubElement(holder, component_name).text = text
