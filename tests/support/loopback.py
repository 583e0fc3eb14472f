"""A function served on a real socket, with a record of what it was asked."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from werkzeug import Request


class Loopback:
    """`answer` takes a werkzeug request and gives a werkzeug response. Connections are kept alive."""

    def __init__(self, answer):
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

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler, bind_and_activate=False)
        self._server.request_queue_size = 128
        self._server.handle_error = lambda *_: None  # a client that hangs up is part of many tests
        self._server.server_bind()
        self._server.server_activate()
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.stopping.set()
        self._server.shutdown()
        self._server.server_close()
