"""`pathembed hosted`, from its launch to its exit."""

import contextlib
import dataclasses
import logging
import os
import socket
import stat
import threading
import time
from typing import NoReturn

from werkzeug import Request, Response
from werkzeug.serving import WSGIRequestHandler, make_server

from pathembed.model.encoder import load_encoder
from pathembed.model.errors import ModelError
from pathembed.net.address import Address
from pathembed.pathology.errors import SlideError
from pathembed.serving.hosted import soap
from pathembed.serving.hosted.application_service import Application
from pathembed.serving.hosted.host_client import Host, HostError, Status
from pathembed.serving.hosted.work_folder import erase_abandoned
from pathembed.serving.process.exiting import exit_at_once
from pathembed.serving.process.signals import Stopped
from pathembed.serving.settings import HostedSettings, SettingsError

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LOOKS = 2
_LAST_REPLY_SECONDS = 2


class _Handler(WSGIRequestHandler):
    timeout = 30

    def log(self, *_: object) -> None:
        pass


def run_hosted(settings: HostedSettings, host_url: str, application_url: str) -> NoReturn:
    host_address, own = _address("--hostURL", host_url), _address("--applicationURL", application_url)
    options = dataclasses.replace(settings.slide_options(), formats=("h5", "dicom"), has_preview=False)
    host, gone = Host(host_address, settings.host_timeout), f"The host at {host_address} is not there (--host-timeout)."
    _close_inherited_sockets()
    erase_abandoned()
    listener = _listen(own)  # calls wait in its queue until the model has loaded
    if not host.is_there():
        raise SettingsError(gone)
    try:
        encoder = load_encoder(settings.model_options())
        application = Application(host, encoder, options.for_encoder(encoder.input_size))
    except (ModelError, SettingsError, SlideError) as error:
        with contextlib.suppress(HostError):
            host.notify_status(Status.TASK_FAILED, str(error))
        raise

    def watch_host() -> None:
        while host.is_there():
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        application.endings.put(gone)

    try:
        application.lifecycle.announce()
        has_said_exit = _serve(application, listener)
        threading.Thread(target=watch_host, name="watch-host", daemon=True).start()
        if not (problem := application.endings.get()):
            has_said_exit.wait(_LAST_REPLY_SECONDS)
            application.lifecycle.flush()
    except Stopped:
        problem = "Stopped by a signal."
    if problem:
        log.error("%s", problem)
    application.erase()
    exit_at_once(1 if problem else 0)


def _address(flag: str, url: str) -> Address:
    try:
        return Address.parse(url)
    except ValueError as error:
        raise SettingsError(f"{flag} cannot be used: {error}.") from error


def _close_inherited_sockets() -> None:
    """A host that forks and executes us may pass on its own port, which would then never close."""
    for descriptor in range(3, 4096):
        with contextlib.suppress(OSError):
            if os.get_inheritable(descriptor) and stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                os.close(descriptor)


def _listen(own: Address) -> socket.socket:
    if not own.origin.startswith("http:"):
        raise SettingsError("--applicationURL must start with http://. TLS is not offered here.")
    name, port = own.host_and_port
    try:
        return socket.create_server((name.strip("[]"), port), family=socket.AF_INET6 if ":" in name else socket.AF_INET)
    except OSError as error:
        raise SettingsError(f"--applicationURL cannot be listened on: {error.strerror}.") from error


def _serve(application: Application, listener: socket.socket) -> threading.Event:
    """One host calls, and the process ends when it says, so gunicorn's supervision would only be in the way.

    Any path will do: the port is ours alone, and CommonTK posts to another path than the one that it names.
    The event is set once a reply has been sent in the state EXIT.
    """
    has_said_exit = threading.Event()

    @Request.application
    def answer(request: Request) -> Response:
        if "Origin" in request.headers:  # any page that the user visits can post to loopback
            return _fault(soap.Fault("Calls from web pages are refused. Send no Origin header."), 403)
        if request.method != "POST":
            return _fault(soap.Fault("Send SOAP calls by POST."), 405)
        try:
            response = Response(application.answer(_body(request)), content_type=soap.MEDIA_TYPE)
        except soap.Fault as fault:
            return _fault(fault)
        except Exception:
            log.exception("A call failed through a fault of pathembed")
            return _fault(soap.Fault(soap.OUR_FAULT, "Server"))
        if application.lifecycle.state == "EXIT":
            response.call_on_close(has_said_exit.set)
        return response

    name, port, *_ = listener.getsockname()
    server = make_server(name, port, answer, threaded=True, request_handler=_Handler, fd=listener.fileno())
    threading.Thread(target=server.serve_forever, name="soap", daemon=True).start()
    return has_said_exit


def _body(request: Request) -> bytes:
    """Up to just over the limit."""
    data = bytearray()
    try:
        while len(data) <= soap.MAX_BYTES and (piece := request.stream.read(1 << 16)):
            data += piece
    except Exception as error:  # werkzeug's and the socket's errors have no common base
        raise soap.Fault("The message was cut off.") from error
    return bytes(data)


def _fault(fault: soap.Fault, status: int = 500) -> Response:
    return Response(soap.write_fault(fault), status, content_type=soap.MEDIA_TYPE)
