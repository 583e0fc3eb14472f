"""A DIMSE archive that a test can make fall silent at any point."""

import contextlib
import socket
import threading

from pynetdicom import AE, evt, sop_class

from tests.support.dicom import dataset
from tests.support.jobs import dimse

_ANNOTATIONS = sop_class.MicroscopyBulkSimpleAnnotationsStorage


class ScriptedPacs:
    """`silent_at` is an operation that it never answers. With `move_to`, a port, it has C-MOVE in place of C-GET."""

    def __init__(self, instance, silent_at=None, move_to=None):
        self.instance, self.silent_at, self._move_to, self.stored = instance, silent_at, move_to, []
        self.fell_silent, self.hung_up, self.release = (threading.Event() for _ in range(3))
        self._entity = entity = AE("PACS")
        entity.network_timeout = entity.dimse_timeout = None
        entity.maximum_associations = 100
        retrieval = f"StudyRootQueryRetrieveInformationModel{'Move' if move_to else 'Get'}"
        for kind in (sop_class.StudyRootQueryRetrieveInformationModelFind, getattr(sop_class, retrieval), _ANNOTATIONS):
            entity.add_supported_context(kind)
        entity.add_supported_context(instance.SOPClassUID, scu_role=True, scp_role=True)
        entity.add_requested_context(instance.SOPClassUID, instance.file_meta.TransferSyntaxUID)

    def __enter__(self):
        self._sockets = contextlib.ExitStack()  # pynetdicom does not close one that its peer broke off
        handlers = [
            (evt.EVT_CONN_OPEN, lambda event: self._sockets.enter_context(event.assoc.dul.socket.socket)),
            (evt.EVT_C_FIND, self._find),
            (evt.EVT_C_GET, self._get),
            (evt.EVT_C_MOVE, self._move),
            (evt.EVT_C_STORE, self._store),
            (evt.EVT_CONN_CLOSE, lambda _: self.fell_silent.is_set() and self.hung_up.set()),
        ]
        self.port = self._entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers).server_address[1]
        self.endpoint = dimse("PACS", self.port)
        return self

    def __exit__(self, *_):
        self.release.set()
        self._entity.shutdown()
        self._sockets.close()

    def _reach(self, operation):
        if operation == self.silent_at:
            self.fell_silent.set()
            self.release.wait(300)

    def _find(self, event):
        self._reach("C-FIND")
        keys = {each.keyword: self.instance.get(each.keyword) for each in event.identifier if each.tag in self.instance}
        yield 0xFF00, dataset(**keys)

    def _get(self, _):
        self._reach("C-GET")
        yield 1
        yield 0xFF00, self.instance

    def _move(self, event):
        self._reach("C-MOVE")
        yield (None, None) if self.silent_at == "C-MOVE" else ("127.0.0.1", self._move_to)
        yield from self._get(event)

    def _store(self, event):
        self._reach("C-STORE")
        self.stored.append(event.request.AffectedSOPInstanceUID)
        return 0


@contextlib.contextmanager
def relay(port, pass_on):
    """Gives a port that leads to another. `pass_on(is_reply, bytes_so_far)` comes before each piece, and may wait."""

    def pump(source, sink, is_reply):
        total = 0
        with contextlib.suppress(OSError):
            while piece := source.recv(1 << 15):
                pass_on(is_reply, total := total + len(piece))
                sink.sendall(piece)
            sink.shutdown(socket.SHUT_WR)

    def accept():
        with contextlib.suppress(OSError):
            while True:
                near = held.enter_context(listener.accept()[0])
                far = held.enter_context(socket.create_connection(("127.0.0.1", port)))
                for ends in ((near, far, False), (far, near, True)):
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    with contextlib.ExitStack() as held, socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1]
