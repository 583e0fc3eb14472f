"""A function served on a real socket, with a record of what it was asked."""

import datetime
import ipaddress
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from werkzeug import Request


def self_signed(folder):
    """A file with a certificate for 127.0.0.1, and its key."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=loopback")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate, pem = builder.add_extension(address, False).sign(key, hashes.SHA256()), serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (path := folder / "loopback.pem").write_bytes(certificate.public_bytes(pem) + private)
    return path


class Loopback:
    """`answer` takes a werkzeug request and gives a werkzeug response. Connections are kept alive."""

    def __init__(self, answer, host="127.0.0.1"):
        self.requests, self.connections, self.stopping = [], 0, threading.Event()
        outer = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def setup(self):
                outer.connections += 1
                super().setup()

            def do_GET(self):
                path, _, query = self.path.partition("?")
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                request = Request.from_values(
                    unquote(path),
                    query_string=query,
                    method=self.command,
                    headers=list(self.headers.items()),
                    data=body,
                )
                outer.requests.append(request)
                response = answer(request)
                self.send_response(response.status_code)
                self.close_connection = response.is_streamed
                if not response.is_streamed:
                    response.content_length = len(response.data)
                for name, value in [*response.headers, *[("Connection", "close")] * response.is_streamed]:
                    self.send_header(name, value)
                self.end_headers()
                for chunk in response.iter_encoded() if self.command != "HEAD" else ():
                    self.wfile.write(chunk)

            do_POST = do_PUT = do_HEAD = do_GET

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer((host, 0), Handler, bind_and_activate=False)
        self._server.request_queue_size = 128
        self._server.handle_error = lambda *_: None  # a client that hangs up is part of many tests
        self._server.server_bind()
        self._server.server_activate()
        self.url = f"http://{host}:{self._server.server_port}"

    def secure(self, folder):
        """Serves TLS from now on, and gives the file of a certificate to trust."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(path := self_signed(folder))
        self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.url = self.url.replace("http:", "https:")
        return path

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.stopping.set()
        self._server.shutdown()
        self._server.server_close()
