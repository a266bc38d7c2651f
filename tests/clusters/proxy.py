"""A proxy on loopback that can be told to answer 503, as an overloaded object store does."""

import http.client
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

UNAVAILABLE = b"<Error><Code>ServiceUnavailable</Code><Message>Try later.</Message></Error>"


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        server.before(self.command, self.path)
        if time.monotonic() < server.down_until:
            server.refused += 1
            status, headers, data = 503, {"Content-Length": len(UNAVAILABLE)}, UNAVAILABLE
        else:
            upstream = http.client.HTTPConnection("127.0.0.1", server.upstream)
            sent = {key: value for key, value in self.headers.items() if key != "Expect"}
            with server.one_at_a_time:  # S3 checks a condition and writes in one step; moto in two.
                upstream.request(self.command, self.path, body, sent)
                reply = upstream.getresponse()
                status, headers, data = reply.status, dict(reply.getheaders()), reply.read()
            upstream.close()
        with suppress(OSError):
            self.send_response_only(status)
            for key, value in ({"Content-Length": len(data)} | headers).items():
                if key.lower() not in ("connection", "transfer-encoding"):
                    self.send_header(key, value)
            self.end_headers()
            self.wfile.write(data * (self.command != "HEAD"))

    do_GET = do_PUT = do_HEAD = do_POST = do_DELETE = forward


class Proxy(ThreadingHTTPServer):
    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), Handler)
        self.upstream, self.down_until, self.refused = upstream, 0.0, 0
        self.one_at_a_time = threading.Lock()
        self.url = f"http://127.0.0.1:{self.server_port}"

    def before(self, method, path):
        """Called with each request, for a test to replace."""

    def fail_for(self, seconds):
        self.down_until = time.monotonic() + seconds

    def handle_error(self, *_):
        """A client that is killed leaves its connection half open."""


@contextmanager
def proxy_for(port):
    with Proxy(port) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
