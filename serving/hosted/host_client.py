"""The Hosting System, as we call it (PS3.19 sections 8.2 and 8.3)."""

import contextlib
import enum
import ipaddress
import re
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass

import requests
import urllib3

from pathembed.net.address import Address
from pathembed.net.forbidden_addresses import resolve_permitted
from pathembed.net.session import new_session
from pathembed.serving.hosted import soap
from pathembed.serving.hosted.soap import Content, Node, as_uid, as_uuid

_ACTIONS = "http://dicom.nema.org/PS3.19/IHostService"
_DATA_SECONDS = 3600  # a host may fetch a slide of gigabytes, or our output, before it answers


class HostError(Exception):
    """The host refused a call, or gave what cannot be used."""


class SilentHostError(HostError):
    pass


class Status(enum.Enum):
    """Its type, and its code in our scheme."""

    PROGRESS = "INFORMATION", 1
    WARNING = "WARNING", 2
    SLIDE_FAILED = "ERROR", 3
    TASK_FAILED = "FATALERROR", 4


@dataclass(frozen=True)
class Locator:
    uuid: str
    source: str
    uri: str
    offset: int
    length: int  # 0 if it was not given: to the end


class Host:
    def __init__(self, address: Address, patience: float) -> None:
        self._address, self._patience, self._session = address, patience, new_session(is_direct=True)
        self._open_calls: set[object] = set()

    def is_there(self) -> bool:
        """Whether its port is open within our patience. The interface has no call without an effect.

        A host with one thread accepts nothing while it works, so it is not asked during a call of ours.
        """
        deadline = time.monotonic() + self._patience
        while time.monotonic() < deadline:
            with contextlib.suppress(OSError):
                host, port = self._address.host_and_port
                if self._open_calls or any(self._listens(each, port) for each in resolve_permitted(host, port)):
                    return True
            time.sleep(0.2)
        return False

    def _listens(self, address: str, port: int) -> bool:
        try:
            socket.create_connection((address, port), self._patience).close()
        except OSError as error:  # on this machine, a closed port refuses; only a busy one is silent
            return isinstance(error, TimeoutError) and ipaddress.ip_address(address).is_loopback
        return True

    def notify_state_changed(self, state: str) -> None:
        self._call("NotifyStateChanged", {"state": state})

    def notify_status(self, status: Status, words: str) -> None:
        kind, code = status.value
        fields = {"StatusType": kind, "CodeValue": code, "CodingSchemeDesignator": "99PATHEMBED", "CodeMeaning": words}
        self._call("NotifyStatus", {"status": fields})

    def generate_uid(self) -> str:
        if not re.fullmatch(r"(?=.{1,64}$)[0-9]+(\.[0-9]+)+", uid := self._call("GenerateUID", {}).text):
            raise HostError(f"The host's generateUID gave {uid[:80]!r}, which is not a UID.")
        return uid

    def get_output_location(self) -> str:
        return self._call("GetOutputLocation", {"preferredProtocols": {soap.STRING: ["file", "http"]}}).text

    def notify_data_available(self, data: Content) -> None:
        if self._call("NotifyDataAvailable", {"data": data, "lastData": True}, _DATA_SECONDS).text.lower() in (
            "false",
            "0",
        ):
            raise HostError("The host did not accept the list of results.")

    def get_data(self, uuids: Sequence[str], syntaxes: Sequence[str]) -> list[Locator]:
        content = {
            "objects": {"UUID": list(map(as_uuid, uuids))},
            "acceptableTransferSyntaxes": {"UID": list(map(as_uid, syntaxes))},
            "includeBulkData": True,
        }
        return [
            Locator(
                each["Locator"].text,
                each["Source"].text,
                each["URI"].text,
                _count(each["Offset"]),
                _count(each["Length"]),
            )
            for each in self._call("GetData", content, _DATA_SECONDS)["GetDataResult"].children
        ]

    def release_data(self, locators: Sequence[Locator]) -> None:
        self._call("ReleaseData", {"objects": {"UUID": [as_uuid(each.uuid) for each in locators]}})

    def _call(self, method: str, content: Content, seconds: float = 0) -> Node:
        """Once only: the host may have acted on a call whose reply was lost."""
        headers = {"Content-Type": soap.MEDIA_TYPE, "SOAPAction": f'"{_ACTIONS}/{method}"', "Connection": "close"}
        headers |= {"Authorization": login} if (login := self._address.basic_authorization) else {}
        message, seconds = soap.write_message(soap.HOST, method, content), max(seconds, 6 * self._patience)
        self._open_calls.add(call := object())
        try:
            with self._session.post(self._address.url, message, headers=headers, timeout=seconds, stream=True) as reply:
                data = reply.raw.read(soap.MAX_BYTES + 1, decode_content=True)
        except (requests.Timeout, urllib3.exceptions.TimeoutError) as error:
            raise SilentHostError(f"The host did not answer {method} within {seconds:g} s.") from error
        except (OSError, urllib3.exceptions.HTTPError) as error:
            raise HostError(f"The connection to the host failed during {method}.") from error
        finally:
            self._open_calls.discard(call)
        try:
            # CommonTK answers a call that returns nothing with no message at all.
            answer = soap.read_message(data or soap.write_message(soap.HOST, f"{method}Response", {}))
        except soap.Fault as error:
            raise HostError(f"The host answered {method} with HTTP {reply.status_code}. {error}") from error
        if answer.name == "Fault" or reply.status_code >= 300:
            raise HostError(
                f"The host refused {method}: {answer['faultstring'].text[:500] or f'HTTP {reply.status_code}'}"
            )
        return answer


def _count(node: Node) -> int:
    if not re.fullmatch(r"[0-9]{0,18}", node.text):
        raise HostError(f"The host gave a locator whose {node.name} is not a number of bytes.")
    return int(node.text or 0)
