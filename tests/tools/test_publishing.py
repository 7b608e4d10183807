"""Outputs are durable and private, and one that fails leaves everything as it was."""

import http.server
import io
import os
import re
import shutil
import stat
import subprocess
import threading
import urllib.parse
from pathlib import Path

import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from executors import Cluster

DEDUP = ("dedup", "in.parquet", "--tau", 0.99)


def docs(count, seed=0, padding=0):
    random = np.random.default_rng(seed)
    vectors = pa.FixedSizeListArray.from_arrays(pa.array(random.standard_normal(16 * count, np.float32)), 16)
    return pa.table({"id": range(count), "v": vectors, "blob": [random.bytes(padding) for _ in range(count)]})


def writing(way, target):
    if way == "copy":
        return "-c", f"COPY (SELECT * FROM 'in.parquet') TO '{target}'"
    return *DEDUP, "-o", target, "--force"


class Bucket(http.server.BaseHTTPRequestHandler):
    """As much of S3 as these tests take. The server's `denies(method, key, query)` sees each request first."""

    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", content_range=None):
        self.send_response(status)
        if content_range:
            self.send_header("Content-Range", content_range)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("ETag", '"0"')
        self.send_header("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def serve(self):
        url = urllib.parse.urlsplit(self.path)
        key = url.path.removeprefix("/b/")
        query = dict(urllib.parse.parse_qsl(url.query, keep_blank_values=True))
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        objects = self.server.objects
        uploads = self.server.uploads
        if self.server.denies(self.command, key, query):
            self.reply(403)
        elif "list-type" in query:
            about = "<LastModified>2024-01-01T00:00:00Z</LastModified><ETag>0</ETag>"
            listed = [(name, len(objects[name])) for name in sorted(objects) if name.startswith(query["prefix"])]
            entries = [f"<Contents><Key>{name}</Key><Size>{size}</Size>{about}</Contents>" for name, size in listed]
            self.reply(200, f"<ListBucketResult>{''.join(entries)}</ListBucketResult>".encode())
        elif "delete" in query:
            for name in re.findall("<Key>(.*?)</Key>", body.decode()):
                objects.pop(name, None)
            self.reply(200, b"<DeleteResult><Deleted><Key>some</Key></Deleted></DeleteResult>")
        elif "uploads" in query:
            uploads[key] = {}
            self.reply(200, b"<InitiateMultipartUploadResult><UploadId>1</UploadId></InitiateMultipartUploadResult>")
        elif "partNumber" in query:
            uploads.get(key, {})[int(query["partNumber"])] = body
            self.reply(200)
        elif "uploadId" in query:
            parts = uploads.pop(key)
            if self.command == "POST":
                objects[key] = b"".join(parts[at] for at in sorted(parts))
            self.reply(200, b"<CompleteMultipartUploadResult><ETag>0</ETag></CompleteMultipartUploadResult>")
        elif self.command == "PUT":
            objects[key] = body
            self.reply(200)
        elif "Range" in self.headers:
            first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
            self.reply(206, objects[key][first : last + 1], f"bytes {first}-{last}/{len(objects[key])}")
        else:
            self.reply(200 if key in objects else 404, objects.get(key, b""))

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve


@pytest.fixture
def bucket(sieve):
    """s3://b on loopback. `sieve` gets credentials, a region and this endpoint, so that it asks no other host."""
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Bucket)
    server.objects = {}
    server.uploads = {}
    server.denies = server.handle_error = lambda *_: None
    sieve.environment = {
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_REGION": "us-east-1",
        "AWS_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
        "AWS_ALLOW_HTTP": "true",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("way", ["dedup", "copy"])
def test_an_upload_of_several_parts_is_whole_or_aborted(sieve, bucket, way):
    rows = docs(250, padding=100_000)
    pq.write_table(rows, "in.parquet")
    is_completion = lambda method, _, query: method == "POST" and "uploadId" in query  # noqa: E731
    for bucket.denies in [lambda _, __, query: query.get("partNumber") == "2", is_completion]:
        assert "out.parquet" in sieve.refusal(*writing(way, "s3://b/out.parquet"))
        assert not bucket.uploads and not bucket.objects
    bucket.denies = lambda *_: False
    sieve.run(*writing(way, "s3://b/out.parquet"))
    assert pq.read_table(io.BytesIO(bucket.objects["out.parquet"])).to_pylist() == rows.to_pylist()


@pytest.mark.parametrize("kept", ["kept.parquet", "kept.lance"])
def test_an_output_that_is_denied_stops_the_run_before_the_corpus_is_committed(sieve, bucket, kept):
    lance.write_dataset(docs(20), "corpus.lance")
    pq.write_table(docs(20, seed=1), "in.parquet")
    bucket.denies = lambda method, key, _: method == "PUT" and key.startswith(kept)
    outputs = ("-o", f"s3://b/{kept}", "--duplicates", "s3://b/dropped.csv", "--report", "report.html")
    assert kept in sieve.refusal(*DEDUP, "--against", "corpus.lance", "--append", *outputs)
    assert lance.dataset("corpus.lance").version == 1
    assert not bucket.uploads and not bucket.objects and not os.path.exists("report.html")


def test_an_object_that_may_be_there_is_replaced_only_by_force(sieve, bucket):
    pq.write_table(docs(5), "in.parquet")
    command = (*DEDUP, "-o", "s3://b/out.parquet")
    bucket.denies = lambda _, __, query: "uploads" in query and bucket.objects.update({"out.parquet": b"theirs"})
    assert "during the run" in sieve.refusal(*command)
    bucket.denies = lambda method, *_: method in ("HEAD", "GET")
    assert "force" in sieve.refusal(*command)
    assert bucket.objects == {"out.parquet": b"theirs"} and not bucket.uploads
    sieve.run(*command, "--force")
    assert pq.read_table(io.BytesIO(bucket.objects["out.parquet"])).num_rows == 5


def test_executors_read_and_write_shards_in_a_store(sieve, bucket, tmp_path_factory):
    for at in range(3):
        stored = io.BytesIO()
        pq.write_table(docs(40 + at, seed=at % 2), stored)
        bucket.objects[f"in/{at}.parquet"] = stored.getvalue()
    command = ("s3://b/in/", "--tau", 0.99, "-o")
    assert sieve.dedup(*command, "s3://b/here/")["dropped"] == 40
    with Cluster(tmp_path_factory.mktemp("cluster"), 2, sieve.environment) as cluster:
        bucket.denies = lambda method, key, _: method == "PUT" and key == "there/1.parquet"
        assert "1.parquet" in sieve.refusal("dedup", *command, "s3://b/there/", "--cluster", cluster.url)
        assert not any(name.startswith("there/") for name in bucket.objects)
        bucket.denies = lambda *_: None
        before = cluster.logs().count("WriteShardExec")
        sieve.dedup(*command, "s3://b/there/", "--cluster", cluster.url)
        assert cluster.logs().count("WriteShardExec") == before + 3
    for name in "0.parquet", "1.parquet", "2.parquet", "_SUCCESS":
        assert bucket.objects[f"there/{name}"] == bucket.objects[f"here/{name}"]


def test_a_folder_in_a_store_has_its_marker_only_while_it_is_whole(sieve, bucket):
    os.mkdir("in")
    for at in range(3):
        pq.write_table(docs(120 if at else 3, seed=at % 2, padding=100_000), f"in/{at}.parquet")
    command = ("dedup", "in", "--tau", 0.99, "-o", "s3://b/clean/")
    bucket.denies = lambda method, key, _: method == "PUT" and key == "clean/0.parquet"
    assert "0.parquet" in sieve.refusal(*command)
    assert not bucket.objects

    seen_with_marker = []
    bucket.denies = lambda _, key, __: key.endswith("_SUCCESS") and seen_with_marker.extend(bucket.objects)
    sieve.run(*command)
    assert sorted(seen_with_marker) == [f"clean/{at}.parquet" for at in range(3)]
    assert [pq.read_table(io.BytesIO(bucket.objects[name])).num_rows for name in sorted(seen_with_marker)] == [
        3,
        120,
        117,
    ]
    assert "--force" in sieve.refusal(*command)

    os.remove("in/2.parquet")
    bucket.denies = lambda method, key, _: method == "PUT" and key == "clean/0.parquet"
    sieve.refusal(*command, "--force")
    assert sorted(bucket.objects) == sorted(seen_with_marker)
    bucket.denies = lambda *_: False
    sieve.run(*command, "--force")
    assert sorted(bucket.objects) == ["clean/0.parquet", "clean/1.parquet", "clean/_SUCCESS"]


@pytest.mark.parametrize("target", ["clean/", "clean.jsonl"])
@pytest.mark.parametrize("changed", [b"[1.0]\n[1.0]\n[1.0]\n", b"[1.0000000000000]\n"])
def test_a_file_with_other_rows_on_its_second_read_is_an_error(sieve, bucket, target, changed):
    # This store gives every version the same tag and time, so only the count of the rows shows the change.
    bucket.objects["in.jsonl"] = b"[1.0000]\n[1.0000]\n"
    bucket.denies = lambda _, __, query: "partNumber" in query and bucket.objects.update({"in.jsonl": changed})
    message = sieve.refusal("dedup", "s3://b/in.jsonl", "--tau", 0.99, "-o", target, "--duplicates", "s3://b/d.csv")
    assert "no longer has 2 rows" in message and not os.listdir()


@pytest.mark.parametrize("way", ["dedup", "copy"])
@pytest.mark.parametrize("mode", [0o600, 0o666])
def test_a_replaced_file_keeps_its_mode(sieve, way, mode):
    pq.write_table(docs(5), "in.parquet")
    for target in map(Path, ["out.parquet", "out.arrow", "out.csv", "out.json"]):
        target.touch()
        target.chmod(mode)
        sieve.run(*writing(way, target))
        assert target.stat().st_size > 0 and stat.S_IMODE(target.stat().st_mode) == mode


def syncs_and_namings(sieve, *arguments):
    """The paths that a run syncs, in order, with "name" where it gives a file its name."""
    calls = "trace=fsync,fdatasync,link,linkat,rename,renameat,renameat2"
    command = ["strace", "-f", "-y", "-o", "calls", "-e", calls, sieve.binary, *map(str, arguments)]
    subprocess.run(command, capture_output=True, check=True, timeout=180)
    found = re.findall(r"^\d+ +(?:f\w*sync\(\d+<(.*?)>|link|rename)", Path("calls").read_text(), re.MULTILINE)
    return [os.path.relpath(path) if path else "name" for path in found]


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_what_a_name_refers_to_is_synced_before_the_name_and_its_folder_after(sieve):
    pq.write_table(docs(300), "in.parquet")
    for way in "dedup", "copy":
        calls = syncs_and_namings(sieve, *writing(way, "out.parquet"))
        assert calls[0] != "name" and calls[-2:] == ["name", "."]
    calls = syncs_and_namings(sieve, *writing("dedup", "new.lance"))
    assert any("/data/" in path for path in calls) and calls[-2:] == ["name", "."]
    for statement in [
        "COPY (SELECT * FROM 'in.parquet') TO 't.lance'",
        "INSERT INTO 't.lance' SELECT * FROM 'in.parquet'",
        "CREATE INDEX ON 't.lance' (v)",
        "DELETE FROM 't.lance' WHERE id = 1",
    ]:
        before = set(Path("t.lance").rglob("*"))
        calls = syncs_and_namings(sieve, "-c", statement)
        manifest = next(at for at, path in enumerate(calls) if ".manifest" in path)
        added = [path for path in set(Path("t.lance").rglob("*")) - before if path.suffix not in (".manifest", ".json")]
        # A manifest holds its transaction too.
        assert {str(path) for path in added if "_transactions" not in path.parts} <= set(calls[:manifest])
        assert calls[manifest + 1 : manifest + 3] == ["name", "t.lance/_versions"]
