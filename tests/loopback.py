"""A download mirror on this machine, and the archives to put on it."""

import contextlib
import dataclasses
import http.server
import io
import socket
import tarfile
import threading

from PIL import Image


@dataclasses.dataclass
class Mirror:
    url: str = ""
    files: dict = dataclasses.field(default_factory=dict)  # Bytes by URL path.
    requests: list = dataclasses.field(default_factory=list)  # (path, first byte sent)
    cut_after: int | None = None
    send_length: bool = True
    content_type: str = "application/octet-stream"


@contextlib.contextmanager
def serve():
    mirror = Mirror()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path not in mirror.files:
                return self.send_error(404)
            body = mirror.files[self.path]
            tag = f'"{hash(body)}"'
            start = int(self.headers["Range"][6:-1]) if self.headers["If-Range"] == tag else 0
            mirror.requests.append((self.path, start))
            self.send_response(206 if start else 200)
            self.send_header("ETag", tag)
            self.send_header("Content-Type", mirror.content_type)
            if start:
                self.send_header("Content-Range", f"bytes {start}-{len(body) - 1}/{len(body)}")
            if mirror.send_length:
                self.send_header("Content-Length", str(len(body) - start))
            self.end_headers()
            self.wfile.write(body[start : mirror.cut_after])

        def log_message(self, *args):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        mirror.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield mirror
        finally:
            server.shutdown()


@contextlib.contextmanager
def mirrored(monkeypatch, cache):
    """Send every download to a new mirror, starting from an empty cache."""
    with serve() as mirror:
        monkeypatch.setenv("BBDM_MIRROR", mirror.url)
        monkeypatch.setenv("BBDM_CACHE", str(cache))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("TFDS_DATA_DIR", raising=False)
        yield mirror


@contextlib.contextmanager
def closed_port():
    """The URL of a port that is ours and refuses connections."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


def encode(pixels, format="PNG"):
    Image.fromarray(pixels).save(file := io.BytesIO(), format)
    return file.getvalue()


def tar_gz(files):
    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w:gz") as tar:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
    return archive.getvalue()
