"""gunicorn's threaded worker, made to bear slow clients and to leave stopping to the application."""

import contextlib
import socket
from typing import Any

from gunicorn.workers.gthread import ThreadWorker

from serving.clients import PIECE_BYTES
from serving.doorway import Doorway
from serving.health import ready_paths

_LINGER_SECONDS = 10


class Worker(ThreadWorker):  # type: ignore[misc]
    def init_process(self) -> None:
        service, (listener,) = self.app.service, self.sockets  # type: ignore[has-type]
        self.sockets = [doorway := Doorway(listener.sock, ready_paths(service.platform))]  # before any thread starts
        doorway.keep_reporting(lambda: service.state)
        super().init_process()

    def handle(self, conn: Any) -> Any:
        client = self.app.service.clients.attach(lambda: conn.sock)
        conn.data_ready = True  # otherwise gunicorn parks a silent connection where we cannot cut it off
        client.expect_to_send(self.app.service.settings.client_patience)
        try:
            if not (is_kept := super().handle(conn)):
                # A client reads a refusal only after sending its whole body. gunicorn would wait for a little
                # of that, and on the thread that accepts connections.
                client.expect_to_send(_LINGER_SECONDS)
                with contextlib.suppress(OSError):
                    conn.sock.shutdown(socket.SHUT_WR)
                    while not client.cut and conn.sock.recv(PIECE_BYTES):
                        pass
                client.shut(socket.SHUT_RDWR)
            return is_kept
        finally:
            client.expect_nothing()

    def handle_exit(self, *_: object) -> None:
        self.app.drain()
