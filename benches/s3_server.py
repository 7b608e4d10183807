"""A read-only S3 server on loopback, which delays each request and counts what it sends."""

import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

BUCKET = "bench"


class Store(ThreadingHTTPServer):
    """Serves the files under `folder` as the bucket's objects."""

    request_queue_size = 1024

    def __init__(self, folder: Path, delay: float) -> None:
        super().__init__(("127.0.0.1", 0), Request)
        self.folder, self.delay = folder.resolve(), delay
        # The bytes of each response.
        self.sent: list[int] = []

    def environment(self) -> dict[str, str]:
        """All that a client needs, so that it looks for nothing elsewhere."""
        return {
            "AWS_ACCESS_KEY_ID": "bench",
            "AWS_SECRET_ACCESS_KEY": "bench",
            "AWS_REGION": "us-east-1",
            "AWS_ENDPOINT": f"http://127.0.0.1:{self.server_port}",
            "AWS_ALLOW_HTTP": "true",
            "AWS_EC2_METADATA_DISABLED": "true",
        }


class Request(BaseHTTPRequestHandler):
    server: Store
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        time.sleep(self.server.delay)
        url = urlsplit(self.path)
        key = unquote(url.path).removeprefix(f"/{BUCKET}").lstrip("/")
        path = (self.server.folder / key).resolve()
        if not key:
            self.reply(200, self.listing(dict(parse_qsl(url.query))), {})
        elif path.is_file() and path.is_relative_to(self.server.folder):
            self.send_object(path)
        else:
            self.reply(404, b"<Error><Code>NoSuchKey</Code></Error>", {})

    def do_HEAD(self) -> None:
        self.do_GET()

    def send_object(self, path: Path) -> None:
        size = path.stat().st_size
        start, end, headers = 0, size, {"ETag": f'"{size}"', "Last-Modified": formatdate(0, usegmt=True)}
        if asked := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "")):
            start = int(asked[1]) if asked[1] else max(0, size - int(asked[2]))
            end = min(size, int(asked[2]) + 1) if asked[1] and asked[2] else size
            headers["Content-Range"] = f"bytes {start}-{end - 1}/{size}"
        with path.open("rb") as file:
            file.seek(start)
            body = b"" if self.command == "HEAD" else file.read(end - start)
        self.reply(206 if asked else 200, body, {**headers, "Content-Length": str(end - start)})

    def listing(self, query: dict[str, str]) -> bytes:
        prefix, folder = query.get("prefix", ""), self.server.folder
        files = (path for path in (folder / prefix.rpartition("/")[0]).rglob("*") if path.is_file())
        sizes = sorted((str(path.relative_to(folder)), path.stat().st_size) for path in files)
        objects = "".join(
            f'<Contents><Key>{escape(key)}</Key><Size>{size}</Size><ETag>"{size}"</ETag>'
            "<LastModified>1970-01-01T00:00:00Z</LastModified></Contents>"
            for key, size in sizes
            if key.startswith(prefix) and key > query.get("start-after", "")
        )
        return f"<ListBucketResult>{objects}</ListBucketResult>".encode()

    def reply(self, status: int, body: bytes, headers: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in {"Content-Length": str(len(body)), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        body = b"" if self.command == "HEAD" else body
        self.server.sent.append(len(body))
        self.wfile.write(body)

    def log_message(self, format: str, *arguments: object) -> None:
        pass


@contextmanager
def serving(folder: Path, delay: float) -> Iterator[Store]:
    with Store(folder, delay) as store:
        threading.Thread(target=store.serve_forever, daemon=True).start()
        try:
            yield store
        finally:
            store.shutdown()
