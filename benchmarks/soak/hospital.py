"""What the soak's jobs talk to: a store that takes results and expires tokens, and archives that fall silent."""

import contextlib
import io
import json
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from http.server import ThreadingHTTPServer

import highdicom
import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset
from pynetdicom import AE, evt, sop_class

from benchmarks.stand_ins import store


@dataclass
class Order:
    """What the hospital has seen of one transaction ID."""

    side: int
    token_uses: float = np.inf
    uploads: list[bytes] = field(default_factory=list)  # read after the run: in it, that would delay the reply
    last_upload: float = 0
    call_backs: list[int] = field(default_factory=list)

    def results(self) -> dict[str, bool]:
        """By UID: whether every vector is right."""
        files = (each.partition(b"\r\n\r\n")[2].rpartition(b"\r\n--")[0] for each in self.uploads)
        instances = (highdicom.ann.annread(io.BytesIO(each)) for each in set(files))
        results: dict[str, bool] = {}
        for each in instances:
            results[each.SOPInstanceUID] = results.get(each.SOPInstanceUID, True) and _is_right(each, self.side)
        return results


class Hospital(ThreadingHTTPServer):
    """An order's store is at /unreliable/ID, its response URI at /done/ID, and nothing answers under /silent."""

    daemon_threads, request_queue_size = True, 128

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.orders = f"http://127.0.0.1:{self.server_port}", dict[str, Order]()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_: object) -> None:
        """A cancelled job hangs up."""


class _Handler(store.Handler):
    server: Hospital

    def do_GET(self) -> None:
        if self.path.startswith("/silent"):
            self.rfile.read(1)  # until the service hangs up
            return
        order = self.server.orders[self.path.split("/")[2]]
        order.token_uses -= (is_expiring := self.headers["Authorization"] == "Bearer expiring")
        self._reply(401) if is_expiring and order.token_uses < 0 else super().do_GET()

    def do_POST(self) -> None:
        began, order = time.monotonic(), self.server.orders[self.path.split("/")[2]]
        body = self.rfile.read(length := int(self.headers["Content-Length"]))
        if self.path.startswith("/done/"):
            order.call_backs.append(json.loads(body)["status"])
        elif len(body) == length:
            order.uploads.append(body)
            order.last_upload = began
        self._reply(200)

    def _reply(self, status: int) -> None:
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()


def _is_right(result: highdicom.ann.MicroscopyBulkSimpleAnnotations, side: int) -> bool:
    group = result.get_annotation_group(number=1)
    origins = np.array(group.get_graphic_data("2D"))[:, 0].astype(int)
    right = [store.pixels_at(side, x + 100, y + 100, 16, 8).ravel() for x, y in origins]
    return len(origins) == (side // 224) ** 2 and np.array_equal(np.rint(255 * group.get_measurements()[1]), right)


@contextlib.contextmanager
def silent_pacs() -> Iterator[int]:
    """The port of an archive that finds any slide, and never answers the C-GET."""

    def find(_: evt.Event) -> Iterator[tuple[int, Dataset]]:
        (match := Dataset()).update({"SOPInstanceUID": "1.2", "SOPClassUID": uid.VLWholeSlideMicroscopyImageStorage})
        yield 0xFF00, match

    def get(event: evt.Event) -> Iterator[int]:
        while event.assoc.dul.is_alive():
            time.sleep(0.5)
        yield 0

    entity = AE("PACS")
    entity.network_timeout, entity.maximum_associations = None, 100
    entity.add_supported_context(sop_class.StudyRootQueryRetrieveInformationModelFind)
    entity.add_supported_context(sop_class.StudyRootQueryRetrieveInformationModelGet)
    handlers = [(evt.EVT_C_FIND, find), (evt.EVT_C_GET, get)]
    try:
        yield entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers).server_address[1]
    finally:
        entity.shutdown()
