"""The methods that a host calls (PS3.19 sections 8.1 and 8.3)."""

import base64
import queue
import threading
from collections.abc import Callable

from pathembed.model.encoder import Encoder
from pathembed.pathology.slides.options import SlideOptions
from pathembed.serving.hosted import soap, xpath
from pathembed.serving.hosted.host_client import Host
from pathembed.serving.hosted.lifecycle import Lifecycle, State
from pathembed.serving.hosted.outputs import Offers
from pathembed.serving.hosted.soap import Content, Fault, Node, as_uuid
from pathembed.serving.hosted.task import Task


class Application:
    def __init__(self, host: Host, encoder: Encoder, options: SlideOptions) -> None:
        self.endings: queue.SimpleQueue[str | None] = queue.SimpleQueue()  # why to end the process; None for EXIT
        self.lifecycle = Lifecycle(host, self._on_change, self.endings.put)
        self._new_task: Callable[[], Task] = lambda: Task(host, self.lifecycle, encoder, options)
        self._task: Task | None = None
        methods: dict[str, Callable[[Node], object]] = {
            "GetState": lambda _: self.lifecycle.state,
            "SetState": self._set_state,
            "BringToFront": lambda _: True,
            "NotifyDataAvailable": self._notify_data_available,
            "GetData": self._get_data,
            "ReleaseData": lambda _: None,  # the host's location is the host's, and our own goes with the task
            "GetAsModels": self._get_as_models,
            "QueryModel": lambda call: {"QueryResult": self._query(call, _as_text)},
            "QueryInfoSet": lambda call: {"QueryResultInfoSet": self._query(call, _as_bytes)},
            "ReleaseModels": self._release_models,
        }
        self._methods = {name.lower(): (name, method) for name, method in methods.items()}

    def answer(self, message: bytes) -> bytes:
        """Raises Fault."""
        call = soap.read_message(message)
        namespace = call.element.tag.removesuffix(call.name).strip("{}")
        if call.name.lower() not in self._methods or namespace not in (soap.APPLICATION, soap.HOST, ""):
            raise Fault(f"{call.element.tag[:200] or 'An empty body'} is not a method of {soap.APPLICATION}.")
        name, method = self._methods[call.name.lower()]
        return soap.write_message(soap.APPLICATION, f"{name}Response", {f"{name}Result": method(call)})

    def erase(self) -> None:
        if task := self._task:
            task.erase()

    def _on_change(self, old: State, new: State) -> None:
        if new == State.EXIT:
            self.endings.put(None)
        elif old == State.IDLE:
            self._task = self._new_task()
        elif new == State.CANCELED:
            threading.Thread(target=self._wind_up, args=(self._task,), name="wind-up", daemon=True).start()
        elif new == State.IDLE:
            self.erase()
            self._task = None

    def _wind_up(self, task: Task) -> None:
        task.wind_up()
        self.lifecycle.become_idle()

    def _set_state(self, call: Node) -> bool:
        asked = call["state"].text or call["newState"].text  # the schema's name, and the text's
        if asked not in State.__members__:
            raise Fault(f"state must be one of {', '.join(State)}.")
        return self.lifecycle.request(State[asked])

    def _notify_data_available(self, call: Node) -> bool:
        descriptors = [each for each in call.members("ObjectDescriptors", "ObjectDescriptor") if each.children]
        if not all(each["DescriptorUuid"].text for each in descriptors):
            raise Fault("An ObjectDescriptor has no DescriptorUuid.")
        is_last = bool(call["lastData"].text) and call["lastData"].as_boolean()
        with self.lifecycle.held() as state:
            return bool(
                self._task and state in (State.INPROGRESS, State.SUSPENDED) and self._task.take(descriptors, is_last)
            )

    def _offers(self) -> Offers:
        with self.lifecycle.held() as state:
            if not self._task or state == State.CANCELED:
                raise Fault(f"There is no data in the state {state}.")
            return self._task.offers

    def _get_data(self, call: Node) -> Content:
        offers, acceptable = self._offers(), call["acceptableTransferSyntaxes"].texts
        return {"ObjectLocator": [offers.locate(each, acceptable) for each in call["objects"].texts]}

    def _get_as_models(self, call: Node) -> Content:
        return self._offers().as_models(
            call["objects"].texts, call["classUID"].text, call["supportedInfoSetTypes"].texts
        )

    def _query(self, call: Node, render: Callable[[list[tuple[str, str]]], Content]) -> list[Content]:
        offers = self._offers()
        return [
            {"Model": as_uuid(name), "Result": render(xpath.query(offers.model(name), path)), "XPath": path}
            for name in call["models"].texts
            for path in (each.text for each in call["xPaths"].children)
        ]

    def _release_models(self, call: Node) -> None:
        if task := self._task:
            for name in call["models"].texts:
                task.offers.release_model(name)


def _as_text(nodes: list[tuple[str, str]]) -> Content:
    return {"XPathNode": [{"NodeType": kind, "Value": text} for kind, text in nodes]}


def _as_bytes(nodes: list[tuple[str, str]]) -> Content:
    encoded = [(kind, base64.b64encode(text.encode()).decode()) for kind, text in nodes]
    return {"XPathNodeInfoSet": [{"InfoSetValue": value, "NodeType": kind} for kind, value in encoded]}
