"""A real S3 server on the loopback address, and a relay that counts or alters what passes."""

import http.client
import os
import secrets
import shutil
import socket
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

KEY, SECRET = f"key{secrets.token_hex(6)}", secrets.token_hex(16)
LOST_REQUEST, LOST_REPLY = "lost request", "lost reply"


def environment(port):
    """A client is never without an endpoint and keys, so that it asks no other host."""
    return {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "NO_PROXY": "127.0.0.1",
    }


def free_port():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        return unused.getsockname()[1]


class Server:
    """With one bucket, `bucket`."""

    def __init__(self, folder):
        if not shutil.which("minio"):
            pytest.skip("no `minio` on the PATH; conda-forge's minio-server provides it")
        self.folder, self.port = folder, free_port()
        (folder / "data" / "bucket").mkdir(parents=True)

    def start(self):
        own = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "HOME": str(self.folder)}
        self.process = subprocess.Popen(
            ["minio", "server", "--address", f"127.0.0.1:{self.port}", self.folder / "data"],
            env=own | {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "PATH": os.environ["PATH"]},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        for _ in range(1200):
            assert self.process.poll() is None
            with suppress(OSError):
                if ask(self.port, "GET", "/minio/health/cluster")[0].status == 200:
                    return
            time.sleep(0.05)
        raise TimeoutError("minio did not start")

    def stop(self):
        self.process.kill()
        self.process.wait()


def ask(port, *request):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request(*request)
        answer = connection.getresponse()
        return answer, answer.read()
    finally:
        connection.close()


@contextmanager
def relay(port, before=lambda request: None):
    """Gives its own port and the size of each answer.

    `before` may return a status to answer, or say that the request or its reply is lost.
    """
    sizes = []

    class Handler(BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            headers, content = [("ETag", '"1"'), ("Content-Length", "0")], b""
            status = fate = before(self)
            if not fate or fate == LOST_REPLY:
                answer, content = ask(port, self.command, self.path, body, dict(self.headers))
                status, headers = answer.status, answer.getheaders()
            if fate in (LOST_REQUEST, LOST_REPLY):
                return
            sizes.append(len(content))
            self.send_response_only(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = forward

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_port, sizes
        finally:
            server.shutdown()
