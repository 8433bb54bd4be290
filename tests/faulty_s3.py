"""A proxy on loopback that stands between boto3 and moto, and breaks the requests that a test chooses."""

import contextlib
import http.client
import socket
import struct
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_ERRORS = {
    "403": "SignatureDoesNotMatch",
    "409": "ConditionalRequestConflict",
    "412": "PreconditionFailed",
    "500": "InternalError",
    "501": "NotImplemented",
    "503": "SlowDown",
}


class FaultyS3(ThreadingHTTPServer):
    """`fault(method, path)` gives None, a status, or one of the names that `Handler.answer` knows."""

    request_queue_size = 128

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), Handler)
        self.upstream, self.url = upstream.removeprefix("http://"), f"http://127.0.0.1:{self.server_port}"
        self.fault, self.injected = lambda method, path: None, 0
        self.one_at_a_time = threading.Lock()  # moto's conditional writes are not atomic

    def handle_error(self, *_):
        """A client that has given up is no error."""


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault(self.command, self.path)
        self.server.injected += fault is not None
        if status := fault if fault in _ERRORS else self.refusal(fault):
            return self.send(int(status), {}, f"<Error><Code>{_ERRORS[status]}</Code></Error>".encode())
        if fault == "reset":
            return self.reset()
        dropped = ("expect", "if-match", "if-none-match") if fault == "no conditions" else ("expect",)
        headers = {name: value for name, value in self.headers.items() if name.lower() not in dropped}
        with self.server.one_at_a_time, contextlib.closing(http.client.HTTPConnection(self.server.upstream)) as moto:
            moto.request(self.command, self.path, body, headers)
            reply = moto.getresponse()
            content = reply.read()
        if fault == "silence":
            time.sleep(30)
        if fault in ("lost reply", "silence"):
            return self.reset()
        kept = {name: value for name, value in reply.getheaders() if name.lower().startswith(("etag", "x-amz"))}
        self.send(reply.status, kept, content, cut=fault == "cut body")

    def refusal(self, fault):
        """The status with which a service of this kind refuses the request, if it does."""
        tag = self.headers.get("If-Match", "")
        if (fault == "no quoted tags" and '"' in tag) or (fault == "no tags" and tag):
            return "412"
        if fault == "no checksums" and any("checksum" in name.lower() for name in self.headers):
            return "403"
        return None

    def send(self, status, headers, content, cut=False):
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(content)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if cut else content)
        self.close_connection = cut

    def reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.connection.close()
        self.close_connection = True

    def log_message(self, *_):
        """Quiet."""

    do_GET = do_PUT = do_DELETE = answer


@contextlib.contextmanager
def faulty_s3(upstream):
    with FaultyS3(upstream) as proxy:
        proxy.block_on_close = False
        threading.Thread(target=proxy.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
