"""Tars are read as `webdataset` reads them, and written back with each kept sample byte for byte."""

import gzip
import io
import json
import os
import tarfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import webdataset
from scenes import encoded, halved, scene
from test_publishing import bucket  # noqa: F401

IDENTICAL = ("--metric", "identical", "--text", "jpg")


def write_tar(path, members, mode="w", **options):
    """Each member is a name and its bytes, or a `TarInfo`."""
    Path(path).parent.mkdir(exist_ok=True)
    with tarfile.open(path, mode, **options) as tar:
        for member in members:
            if isinstance(member, tarfile.TarInfo):
                tar.addfile(member)
            else:
                info = tarfile.TarInfo(member[0])
                info.size = len(member[1])
                info.mtime = 1.5e9 + 0.25
                tar.addfile(info, io.BytesIO(member[1]))


def special(name, kind, target=""):
    info = tarfile.TarInfo(name)
    info.type = kind
    info.linkname = target
    return info


def samples(*paths):
    read = webdataset.WebDataset(list(paths), shardshuffle=False, empty_check=False)
    return [{"key": row["__key__"], **{k: v for k, v in row.items() if not k.startswith("__")}} for row in read]


def stored_members(path):
    """The bytes of each member, with all its headers and its padding."""
    with tarfile.open(path) as tar:
        members = tar.getmembers()
        tar.fileobj.seek(0)
        data = tar.fileobj.read()
    return [(m.name, data[m.offset : m.offset_data + -(-m.size // 512) * 512]) for m in members]


def table(sieve, path):
    sieve.run("-q", "-c", f"COPY (SELECT * FROM '{path}') TO 'read.parquet'")
    return pq.read_table("read.parquet")


LONG = "deep.er/" + "é" * 90
MEMBERS = [
    special("deep.er", tarfile.DIRTYPE),
    ("README", b"no sample"),
    ("a.JPG", b"one" * 20_000),
    ("a.txt", "café".encode()),
    ("a.cls", b"3\n"),
    (f"{LONG}.jpg", b"one" * 20_000),
    (f"{LONG}.seg.png", b"mask"),
    ("__meta__/a.txt", b"no sample"),
    (f"{LONG}.json", b'{"a": 1}'),
    ("../outside.jpg", b"two"),
    ("../outside.txt", b""),
    ("/absolute.jpg", b"two"),
]


@pytest.mark.parametrize(
    "name, mode, form",
    [
        ("0.tar", "w", tarfile.PAX_FORMAT),
        ("0.tar", "w", tarfile.GNU_FORMAT),
        ("0.tgz", "w:gz", tarfile.PAX_FORMAT),
        ("0.tar.bz2", "w:bz2", tarfile.GNU_FORMAT),
        ("0.tar.xz", "w:xz", tarfile.GNU_FORMAT),
    ],
)
def test_a_tar_is_read_as_webdataset_reads_it_and_written_as_it_was(sieve, name, mode, form):
    write_tar(f"in/{name}", MEMBERS, mode, format=form)
    decoders = {"txt": bytes.decode, "json": bytes.decode, "cls": int}
    expected = [{k: decoders.get(k, lambda v: v)(v) for k, v in row.items()} for row in samples(f"in/{name}")]
    rows = table(sieve, "in/").to_pylist()
    assert len(rows) == 4 and [{k: v for k, v in row.items() if v is not None} for row in rows] == expected

    assert sieve.dedup("in/", *IDENTICAL, "-o", "clean/")["kept"] == 2
    kept = [member for member in stored_members(f"in/{name}") if not member[0].startswith((LONG, "/absolute"))]
    assert stored_members(f"clean/{name}") == kept
    assert Path(f"clean/{name}").read_bytes()[:2] == Path(f"in/{name}").read_bytes()[:2]
    assert [row["key"] for row in samples(f"clean/{name}")] == ["a", "../outside"]
    assert sorted(map(str, Path().rglob("*"))) == ["clean", f"clean/{name}", "in", f"in/{name}", "read.parquet"]


def test_shards_that_webdataset_writes(sieve, bucket):  # noqa: F811
    os.mkdir("in")
    with webdataset.ShardWriter("in/%d.tar", maxcount=3, verbose=0) as writer:
        for at, value in enumerate([0, 1, 2, 0, 1, 2, 3, 3]):
            writer.write({"__key__": f"s{at}", "jpg": bytes([value]), "cls": "cat" if at == 7 else at})
    write_tar("in/3.tar", [])
    Path("in/sizes.json").write_text(json.dumps({"0.tar": 3, "1.tar": 3}))
    assert table(sieve, "in/").sort_by("key")["cls"].to_pylist() == [*"0123456", "cat"]
    done = sieve.run("dedup", "in/", *IDENTICAL, "-o", "clean/", "--duplicates", "d.parquet", "--locate")
    assert "in/sizes.json (beside the tars of a WebDataset)" in done.stderr
    keys = [[row["key"] for row in samples(f"clean/{at}.tar")] for at in range(4)]
    assert keys == [["s0", "s1", "s2"], [], ["s6"], []]
    assert Path("clean/0.tar").read_bytes() == Path("in/0.tar").read_bytes()
    last = pq.read_table("d.parquet").to_pylist()[-1]
    assert (last["key"], last["file"], last["row"], last["duplicate_of_row"]) == ("s7", "in/2.tar", 1, 0)

    bucket.objects.update({f"in/{path.name}": path.read_bytes() for path in Path("in").iterdir()})
    sieve.dedup("s3://b/in/", *IDENTICAL, "-o", "s3://b/out/")
    assert all(bucket.objects[f"out/{at}.tar"] == Path(f"clean/{at}.tar").read_bytes() for at in range(4))


def test_the_pictures_of_tars_are_compared_and_the_largest_stays(sieve):
    """As img2dataset leaves them, each tar has a table and some figures beside it."""
    for at, resize in enumerate([halved, lambda picture: picture]):
        members = []
        for seed in range(3):
            members.append((f"{at}{seed}.jpg", encoded(resize(scene(seed)), "JPEG")))
            members.append((f"{at}{seed}.txt", b"scene %d" % (seed or at)))
        write_tar(f"in/{at}.tar", members)
        pq.write_table(pa.table({"key": ["x"]}), f"in/{at}.parquet")
        Path(f"in/{at}_stats.json").write_text('{"count": 3}')
    sieve.dedup("in/", "--image", "--confirm", "a.txt = b.txt", "-o", "clean/", "--duplicates", "d.parquet")
    assert pq.read_table("d.parquet")["duplicate_of"].to_pylist() == ["11", "12"]
    assert [row["key"] for row in samples("clean/0.tar", "clean/1.tar")] == ["00", "10", "11", "12"]
    write_tar("new.tar", [("a.png", encoded(scene(1))), ("b.png", encoded(scene(7)))])
    assert sieve.dedup("new.tar", "--image", "--against", "in/")["kept"] == 1


def test_a_large_tar_is_read_in_runs(sieve):
    members = [
        (f"{at}.{kind}", data) for at in range(9) for kind, data in [("jpg", bytes(10 << 20)), ("txt", b"%d" % at)]
    ]
    write_tar("big.tar", members)
    assert "parts=2" in sieve.run("-c", "EXPLAIN FORMAT INDENT SELECT txt FROM 'big.tar'").stdout
    assert sieve.select("SELECT key, txt FROM 'big.tar' ORDER BY key") == [(str(at), str(at)) for at in range(9)]
    assert sieve.dedup("big.tar", "--metric", "identical", "--text", "txt")["rows"] == 9
    os.remove("big.tar")


def test_a_tar_beside_a_table_is_left_out_unless_it_is_asked_for(sieve):
    write_tar("in/0.tar", [("a.jpg", b"one"), ("b.jpg", b"one")])
    pq.write_table(pa.table({"id": [7]}), "in/0.parquet")
    done = sieve.run("--format", "csv", "-c", "SELECT * FROM 'in/'")
    assert done.stdout.split() == ["id", "7"] and "in/0.tar (a tar beside other data)" in done.stderr
    assert sieve.dedup("in/", *IDENTICAL, "--input-format", "tar")["dropped"] == 1


def test_what_cannot_be_read_or_written_whole_is_said(sieve):
    count = lambda path: sieve.refusal("-c", f"SELECT count(*) FROM '{path}'")  # noqa: E731
    write_tar("good.tar", [("a.jpg", bytes(range(256)) * 400), ("b.jpg", b"two")])
    good = Path("good.tar").read_bytes()
    for name, data, words in [
        ("cut.tar", good[:50_000], "ends inside a.jpg"),
        ("header.tar", good[:-8000][: good.index(b"b.jpg") + 100], "damaged or cut short"),
        ("cut.tar.gz", gzip.compress(good)[:-6], "damaged or cut short"),
        ("joined.tar", good + good, "goes on after its end marker"),
        ("text.tar", b"words " * 200, "does not start as a tar does"),
    ]:
        Path(name).write_bytes(data)
        assert words in count(name), name
    write_tar("twice.tar", [("a.jpg", b"1"), ("a.JPG", b"2")])
    assert "has a.JPG twice" in count("twice.tar")
    write_tar("dated.tar", [(f"2024.{at}.jpg", b"") for at in range(300)])
    assert "no WebDataset" in count("dated.tar")

    write_tar("apart.tar", [("a.jpg", b"1"), ("b.jpg", b"2"), ("a.txt", b"3")])
    assert "--sort=name" in sieve.run("-c", "SELECT count(*) FROM 'apart.tar'").stderr
    write_tar("linked.tar", [("a.jpg", b"1"), ("b.jpg", b"1"), special("c.jpg", tarfile.LNKTYPE, "b.jpg")])
    assert "holds a link, c.jpg" in sieve.refusal("dedup", "linked.tar", *IDENTICAL, "-o", "clean/")
    assert "no place for the columns" in sieve.refusal("dedup", "good.tar", *IDENTICAL, "-o", "clean/", "--mark")
    assert not os.path.exists("clean")
