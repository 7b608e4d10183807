"""A file is read once however many paths lead to it, and never taken for absent, whole or unchanged when it is not."""

import http.server
import io
import json
import os
import re
import threading
import urllib.parse
from pathlib import Path

import datafusion_sieve
import lance
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

VECTORS = np.random.default_rng(0).normal(size=(30, 32))
ROWS = pa.table({"id": range(10, 40), "embedding": VECTORS.tolist()})


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows.to_pylist()).encode()


def parquet(rows):
    sink = io.BytesIO()
    pq.write_table(rows, sink)
    return sink.getvalue()


@pytest.fixture
def folders(sieve):
    """Thirty distinct rows under `in`, and other paths to them."""
    os.makedirs("in/monday")
    pq.write_table(ROWS[:10], "in/monday/0.parquet")
    pq.write_table(ROWS[10:], "in/1.parquet")
    os.symlink("in/monday", "latest")
    os.symlink("in/1.parquet", "soft.parquet")
    os.link("in/1.parquet", "hard.parquet")
    lance.write_dataset(ROWS, "all.lance")
    os.symlink("all.lance", "link.lance")


@pytest.mark.parametrize(
    "paths",
    [
        ["in", "in"],
        ["in", "in/monday"],
        ["in", "latest"],
        ["in/**/*.parquet", "in/monday/../1.parquet"],
        ["soft.parquet", "hard.parquet", "in"],
        ["all.lance", "./all.lance/", "link.lance"],
    ],
)
def test_a_file_with_two_paths_is_read_once(sieve, folders, paths):
    done = sieve.run("dedup", "-q", "--json", *paths, "--tau", 0.99)
    summary = json.loads(done.stdout)
    assert (summary["rows"], summary["dropped"]) == (30, 0)
    assert "already read as" in done.stderr


def test_arrays_in_a_linked_folder_are_read_once(sieve):
    os.makedirs("in/v1")
    np.save("in/v1/vectors.npy", VECTORS)
    np.save("in/v1/ids.npy", np.arange(30))
    os.symlink("v1", "in/latest")
    assert sieve.dedup("in", "--tau", 0.99)["rows"] == 30


@pytest.mark.parametrize("side", ["meta.parquet", "id.npy"])
def test_different_arrays_may_share_their_metadata(sieve, side):
    for name, vectors in [("a", VECTORS[:15]), ("b", VECTORS[15:])]:
        os.makedirs(f"in/{name}")
        np.save(f"in/{name}/vectors.npy", vectors)
    if side == "id.npy":
        np.save("in/a/id.npy", np.arange(15))
    else:
        pq.write_table(pa.table({"id": range(15)}), "in/a/meta.parquet")
    os.link(f"in/a/{side}", f"in/b/{side}")
    assert sieve.select("SELECT count(*), count(id) FROM 'in/'") == [("30", "30")]
    os.mkdir("in/c")
    for name in "vectors.npy", side:
        os.link(f"in/a/{name}", f"in/c/{name}")
    assert sieve.dedup("in/a", "in/c", "--tau", 0.99)["rows"] == 15


def test_links_in_different_partitions_are_different_rows(sieve):
    for day in 1, 2:
        os.makedirs(f"in/day={day}")
    pq.write_table(ROWS, "in/day=1/0.parquet")
    os.link("in/day=1/0.parquet", "in/day=2/0.parquet")
    os.symlink("day=2", "in/day=latest")
    assert sieve.select("SELECT day, count(*) FROM 'in/' GROUP BY 1 ORDER BY 1") == [("1", "30"), ("2", "30")]


@pytest.mark.parametrize(
    ("given", "other"),
    [("in", "in/monday"), ("latest", "in"), ("in", "hard.parquet"), ("link.lance", "all.lance")],
)
def test_an_input_is_not_its_own_reference(sieve, folders, given, other):
    reason = "duplicate of itself"
    assert reason in sieve.refusal("dedup", given, "--tau", 0.99, "--against", other)
    first, second = (f"'./{path}'" for path in (given, other))
    for tables in [f"{first}, against => {second}", f"[{first}, {second}]"]:
        assert reason in sieve.refusal("-c", f"SELECT * FROM deduplicate({tables}, tau => 0.99)")
    with pytest.raises((ValueError, datafusion_sieve.Error), match=reason):
        datafusion_sieve.dedup(Path(given), 0.99, against=Path(other))


def test_a_part_of_a_file_may_be_a_reference_for_the_rest(sieve, folders):
    part = "(SELECT * FROM 'soft.parquet' WHERE id {} 30)"
    tables = f"{part.format('<')}, against => {part.format('>=')}"
    assert sieve.select(f"SELECT count(*) FROM deduplicate({tables}, tau => 0.99) WHERE keep") == [("10",)]


@pytest.mark.parametrize("beside", ["all.lance", "in"])
@pytest.mark.parametrize("names", [[], [".hidden.parquet"], ["0.orc", "1.orc"]])
def test_a_folder_that_gives_no_rows_is_named(sieve, folders, beside, names):
    os.mkdir("more")
    for name in names:
        Path("more", name).write_bytes(b"ORC" + bytes(50))
    assert "'more'" in sieve.run("dedup", "-q", beside, "more", "--tau", 0.99).stderr


@pytest.mark.parametrize("in_place", [True, False])
def test_python_notices_a_change_before_write_and_keeps_its_rows(sieve, in_place):
    path = Path("in.jsonl")
    path.write_bytes(json_lines(ROWS))
    before = path.stat()
    result = datafusion_sieve.dedup(path, 0.99)
    if not in_place:
        path.unlink()
    path.write_bytes(json_lines(ROWS[::-1]))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(datafusion_sieve.Error, match="has changed"):
        result.write("out.jsonl")
    assert not os.path.exists("out.jsonl")
    path.unlink()
    assert result.kept.to_arrow()["id"].equals(ROWS["id"])


def stream(rows):
    """The bytes of a stream of three batches, and where each message ends."""
    sink, ends = io.BytesIO(), []
    with pa.ipc.new_stream(sink, rows.schema) as writer:
        for batch in rows.to_batches(10):
            writer.write_batch(batch)
            ends.append(sink.tell())
    return sink.getvalue(), ends


@pytest.mark.parametrize("offset", [-1, 1, 2, 3, 4, 6, 8, 20])
def test_an_arrow_stream_that_is_cut_inside_a_message_is_an_error(sieve, offset):
    whole, ends = stream(ROWS)
    Path("in.arrows").write_bytes(whole[: ends[0] + offset])
    assert "in.arrows is damaged or cut short" in sieve.refusal("-c", "SELECT * FROM 'in.arrows'")


def test_an_arrow_stream_may_lack_its_end_but_not_go_on_after_it(sieve):
    whole, ends = stream(ROWS)
    Path("in.arrows").write_bytes(whole[: ends[-1]])
    assert sieve.select("SELECT count(id) FROM 'in.arrows'") == [("30",)]
    Path("in.arrows").write_bytes(whole + whole)
    assert "more after the end" in sieve.refusal("-c", "SELECT * FROM 'in.arrows'")


def test_a_parquet_footer_with_an_impossible_count_of_rows_is_an_error(sieve):
    whole = parquet(pa.table({"id": range(77)}))
    start = len(whole) - 8 - int.from_bytes(whole[-8:-4], "little")
    # These are Thrift's encodings of a 64-bit field that is 77, and of one that is 2 ** 61.
    footer = whole[start:-8].replace(b"\x16\x9a\x01", b"\x16" + b"\x80" * 8 + b"\x40")
    Path("in.parquet").write_bytes(whole[:start] + footer + len(footer).to_bytes(4, "little") + b"PAR1")
    assert "more rows than it can hold" in sieve.refusal("-c", "SELECT count(*) FROM 'in.parquet'")


class Bucket(http.server.BaseHTTPRequestHandler):
    """Serves the server's `objects`. Its `refuse(key, prefix)` may give a status for a read or a listing."""

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in {"Content_Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_GET(self):
        url, objects = urllib.parse.urlsplit(self.path), self.server.objects
        key, prefix = url.path.removeprefix("/b").lstrip("/"), dict(urllib.parse.parse_qsl(url.query)).get("prefix", "")
        if status := self.server.refuse(key, prefix):
            return self.reply(status)
        if not key:
            entries = (
                f"<Contents><Key>{name}</Key><Size>{len(body)}</Size><ETag>{hash(body)}</ETag>"
                "<LastModified>2024-01-01T00:00:00.5Z</LastModified></Contents>"
                for name, body in objects.items()
                if name.startswith(prefix)
            )
            return self.reply(200, f"<ListBucketResult>{''.join(entries)}</ListBucketResult>".encode())
        if key not in objects:
            return self.reply(404)
        whole = objects[key]
        version = {"ETag": f'"{hash(whole)}"', "Last_Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
        if span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            part = whole[int(span[1]) : int(span[2]) + 1]
            return self.reply(206, part, Content_Range=f"bytes {span[1]}-{span[2]}/{len(whole)}", **version)
        return self.reply(200, whole, **version)

    do_HEAD = do_GET


@pytest.fixture
def bucket(monkeypatch):
    """`s3://b` on loopback, with an environment that leads there and nowhere else."""
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Bucket)
    server.objects = {"t/0.parquet": parquet(ROWS[:10]), "t/1.parquet": parquet(ROWS[10:])}
    server.refuse = lambda key, prefix: None
    for name in [name for name in os.environ if re.search("^AWS_|PROXY", name.upper())]:
        monkeypatch.delenv(name)
    settings = {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "REGION": "us-east-1", "ALLOW_HTTP": "true"}
    for name, value in {**settings, "ENDPOINT": f"http://127.0.0.1:{server.server_port}"}.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("status", [400, 403])
@pytest.mark.parametrize("denied", ["t/", "t/_delta_log/", "t/metadata/", "t/.hoodie/", "t/1.parquet", "t/more.json"])
def test_a_refused_request_is_an_error(sieve, bucket, denied, status):
    bucket.objects["t/more.json"] = b'{"setting": 1}'
    assert sieve.dedup("s3://b/t/", "--tau", 0.99)["rows"] == 30
    bucket.refuse = lambda key, prefix: status if denied in (key, prefix) else None
    assert str(status) in sieve.refusal("dedup", "s3://b/t/", "--tau", 0.99)
    create = "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 's3://b/t/'"
    if not denied.endswith(".json"):
        assert str(status) in sieve.refusal("-c", create)


def test_a_file_is_read_from_a_plain_http_address(sieve, bucket):
    address = f"http://127.0.0.1:{bucket.server_port}/t/1.parquet"
    assert sieve.dedup(address, "--tau", 0.99)["rows"] == 20
    assert sieve.select(f"SELECT min(id), max(id) FROM '{address}'") == [("20", "39")]
    assert datafusion_sieve.dedup(address, 0.99).summary["rows"] == 20


@pytest.mark.parametrize("path", ["t/misspelt.parquet", "t/", "t/1.parquet?download=true"])
def test_a_web_address_that_is_no_file_is_said_to_be_none(sieve, bucket, path):
    message = sieve.refusal("dedup", f"http://127.0.0.1:{bucket.server_port}/{path}", "--tau", 0.99)
    assert "has no such file" in message and "PROPFIND" not in message


def test_several_parquet_files_are_read_from_a_web_server_with_a_warning(sieve, bucket):
    addresses = [f"http://127.0.0.1:{bucket.server_port}/t/{at}.parquet" for at in (0, 1)]
    done = sieve.run("dedup", *addresses, "--tau", 0.99, "-o", "out.parquet", "--mark")
    assert "cannot tell whether" in done.stderr and pq.read_metadata("out.parquet").num_rows == 30


def test_files_that_may_be_read_but_not_listed_are_read_with_a_warning(sieve, bucket):
    bucket.refuse = lambda key, prefix: None if key else 403
    done = sieve.run("dedup", "-q", "s3://b/t/0.parquet", "s3://b/t/1.parquet", "--tau", 0.99)
    assert "cannot tell whether" in done.stderr


def test_an_object_that_is_replaced_before_any_of_its_reads_is_noticed(sieve, bucket):
    job = ["dedup", "s3://b/in.jsonl", "--tau", 0.99, "--force", "-o", "out.jsonl"]
    requests = []

    def replace_before(number):
        def refuse(key, prefix):
            requests.append(key)
            bucket.objects[key] = json_lines(ROWS[::-1] if len(requests) >= number else ROWS)

        requests.clear()
        bucket.refuse = refuse

    replace_before(1)
    sieve.run(*job)
    for number in range(2, len(requests) + 1):
        replace_before(number)
        assert "has changed" in sieve.refusal(*job)
