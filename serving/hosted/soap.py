"""SOAP 1.1 messages. We write the schema's exact names, and read by local name, as CommonTK mixes up namespaces."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from lxml import etree

from pathembed.dicom_io.objects.native_model import xml_safe

ENVELOPE = "http://schemas.xmlsoap.org/soap/envelope/"
APPLICATION = "http://dicom.nema.org/PS3.19/ApplicationService-20100825"
HOST = "http://dicom.nema.org/PS3.19/HostService-20100825"
STRING = "{http://schemas.microsoft.com/2003/10/Serialization/Arrays}string"
MEDIA_TYPE = "text/xml; charset=utf-8"
MAX_BYTES = 16_000_000
OUR_FAULT = "pathembed failed; its standard error has the cause."

Content = Mapping[str, Any]  # a child's name, and its text, its Content, or a list of either. None is left out


class Fault(Exception):
    def __init__(self, problem: str, code: str = "Client") -> None:
        super().__init__(problem)
        self.code = code


@dataclass(frozen=True)
class Node:
    element: ElementTree.Element

    @property
    def name(self) -> str:
        return self.element.tag.rpartition("}")[2]

    @property
    def text(self) -> str:
        """Also of a UID, UUID or MIME type, each of which wraps its text in one more element."""
        return "".join(self.element.itertext()).strip()

    @property
    def children(self) -> list[Node]:
        return [Node(each) for each in self.element]

    @property
    def texts(self) -> list[str]:
        return [each.text for each in self.children if each.text]

    def __getitem__(self, name: str) -> Node:
        """The child of that name in any case; an empty one if it is absent."""
        found = (each for each in self.children if each.name.lower() == name.lower())
        return next(found, Node(ElementTree.Element(name)))

    def members(self, array: str, member: str) -> list[Node]:
        """At any depth. SOAP's encoding leaves the name of an array's members open: CommonTK's are all `item`."""
        return [
            each
            for parent in map(Node, self.element.iter())
            for each in parent.children
            if parent.name.lower() == array.lower() or each.name.lower() == member.lower()
        ]

    def as_boolean(self) -> bool:
        if self.text.lower() not in ("true", "false", "1", "0"):
            raise Fault(f"{self.name} must be true or false.")
        return self.text.lower() in ("true", "1")


def _refuse_doctype(*_: object) -> None:
    raise Fault("A SOAP message must have no DTD.")


def read_message(data: bytes) -> Node:
    """The first element of the body."""
    if len(data) > MAX_BYTES:
        raise Fault(f"The message is over the limit of {MAX_BYTES:,} bytes.")
    try:
        # A first pass, which stops where a DTD begins. ElementTree would go on, and expand its entities.
        (scanner := expat.ParserCreate()).StartDoctypeDeclHandler = _refuse_doctype
        scanner.Parse(data, True)
        envelope = Node(ElementTree.fromstring(data))
    except (expat.ExpatError, ElementTree.ParseError, ValueError, LookupError) as error:
        raise Fault(f"The message is not well-formed XML: {error}.") from error
    if envelope.element.tag != f"{{{ENVELOPE}}}Envelope":
        raise Fault(
            "The message is not a SOAP 1.1 envelope.", "VersionMismatch" if envelope.name == "Envelope" else "Client"
        )
    for header in envelope["Header"].children:
        # .NET marks its addressing headers so, and they ask nothing of us.
        if header.element.get(f"{{{ENVELOPE}}}mustUnderstand") == "1" and header.name not in ("Action", "To"):
            raise Fault(f"The header {header.name[:100]} is not understood.", "MustUnderstand")
    return next(iter(envelope["Body"].children), envelope["Body"][""])


def write_message(namespace: str, name: str, content: Content) -> bytes:
    envelope, body = _envelope()
    _fill(etree.SubElement(body, f"{{{namespace}}}{name}", nsmap={None: namespace}), content, namespace)
    return etree.tostring(envelope, encoding="utf-8", xml_declaration=True)


def write_fault(fault: Fault) -> bytes:
    envelope, body = _envelope()
    _fill(etree.SubElement(body, f"{{{ENVELOPE}}}Fault"), {"faultcode": f"soap:{fault.code}", "faultstring": fault}, "")
    return etree.tostring(envelope, encoding="utf-8", xml_declaration=True)


def as_uid(uid: str) -> Content:
    return {"Uid": uid}


def as_uuid(uuid: str) -> Content:
    return {"Uuid": uuid}


def _envelope() -> tuple[etree._Element, etree._Element]:
    envelope = etree.Element(f"{{{ENVELOPE}}}Envelope", nsmap={"soap": ENVELOPE})
    return envelope, etree.SubElement(envelope, f"{{{ENVELOPE}}}Body")


def _fill(parent: etree._Element, content: Content, namespace: str) -> None:
    for name, values in content.items():
        for value in values if isinstance(values, list) else [] if values is None else [values]:
            child = etree.SubElement(
                parent, name if name.startswith("{") or not namespace else f"{{{namespace}}}{name}"
            )
            if isinstance(value, Mapping):
                _fill(child, value, namespace)
            else:
                child.text = str(value).lower() if isinstance(value, bool) else xml_safe(value)
