"""`-o clean/` gives each input file back without its dropped rows, as the tool that wrote it would read it."""

import bz2
import csv
import gzip
import io
import json
import lzma
import os
import stat
import subprocess
import zipfile
from pathlib import Path

import lance
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors
import safetensors.numpy

# Rows are duplicates exactly when they have the same direction, and the first of each is kept.
VECTORS = np.eye(40, dtype=np.float32)
DEDUP = ("--tau", 0.99, "--window", "exact")

CODECS = {
    "": (bytes, bytes),
    ".gz": (gzip.compress, gzip.decompress),
    ".bz2": (bz2.compress, bz2.decompress),
    ".xz": (lzma.compress, lzma.decompress),
    ".zst": (
        lambda text: pa.compress(text, "zstd", asbytes=True),
        lambda stored: pa.CompressedInputStream(pa.BufferReader(stored), "zstd").read(),
    ),
}


def codec(path):
    return CODECS.get(Path(path).suffix, CODECS[""])


def save(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(codec(path)[0](text.encode() if isinstance(text, str) else text))


def load(path):
    return codec(path)[1](Path(path).read_bytes())


def tree(folder):
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("*") if path.is_file())


def vector(direction):
    return json.dumps(VECTORS[direction].tolist())


def line(direction, ending="\n"):
    return f'{{ "n": 1.50,\t"é": "\\u00e9", "v": {vector(direction)} }}{ending}'


def lines(*directions):
    return "".join(map(line, directions))


def table(directions, **columns):
    return pa.table({**columns, "v": pa.FixedSizeListArray.from_arrays(VECTORS[directions].ravel(), 40)})


def test_a_tree_of_mixed_shards_comes_back_as_the_same_tree(sieve):
    shards = {
        "a/1.jsonl.gz": ([0, 1, 0], [0, 1]),
        "a/2.jsonl.zst": ([1, 2], [2]),
        "a/b/3.jsonl": ([3, 2, 4], [3, 4]),
        "c/4.jsonl.bz2": ([5, 5], [5]),
        "c/5.jsonl.xz": ([0, 6], [6]),
        "c/6.jsonl.gz": ([7, 8], [7, 8]),
        "d/all-dropped.jsonl.zst": ([0, 1], []),
        "d/all-dropped2.jsonl": ([2], []),
        "d/was-empty.jsonl": ([], []),
        "d/was-empty2.jsonl.gz": ([], []),
    }
    for name, (directions, _) in shards.items():
        save(f"in/{name}", lines(*directions))
    save("in/LICENSE", "Not data.")
    assert sieve.dedup("in", *DEDUP, "-o", "clean/")["kept"] == 9
    assert tree("clean") == sorted(shards)
    for name, (_, kept) in shards.items():
        assert load(f"clean/{name}").decode() == lines(*kept), name

    sieve.dedup("in", *DEDUP, "-o", "alone/", "--threads", 1)
    assert sieve.dedup("clean", *DEDUP, "-o", "again/")["dropped"] == 0
    for name in shards:
        assert len({Path(folder, name).read_bytes() for folder in ("clean", "alone", "again")}) == 1, name
    assert sorted(os.listdir()) == ["again", "alone", "clean", "in"]


def quoted(direction):
    return f'"{vector(direction)}"'


# Each text is a list of parts, of which those at the odd places are dropped.
TEXTS = {
    "no final newline.jsonl": [line(0, "\r\n"), line(0, "\r\n"), "  " + line(1, " \r\n") + line(2, "")],
    "last line dropped.jsonl": [line(0), line(0, "")],
    "pretty.json": [f'{{\n  "v": {vector(0)}\n}}\n', f'{{\n "v": {vector(0)}\n}}\n', f'{{\n"v": {vector(1)}}}'],
    "title.csv": [
        f'sep=;\r\n\r\nname;v\r\n"two\r\nlines";{vector(0)}\r\n',
        f"b;{vector(0)}\r\n",
        f'\r\n"c""";{vector(1)}\r\n',
        f"d;{vector(1)}\r\n",
        f"e;{vector(2)}",
    ],
    "old mac.csv": [f"name,v\ra,{quoted(0)}\r", f"b,{quoted(0)}\r", f"c,{quoted(1)}\r"],
    "spark.csv.gz": [f'name,v\n"a\\"b, c",{quoted(0)}\n', f"b,{quoted(0)}\n", f"c,{quoted(1)}\n\n"],
    "tabs.tsv": [f"name\tv\na\t{vector(0)}\n", f"b\t{vector(0)}"],
    "glove.txt": ["# words\nthe 0.5 0.0 0.0\n", "to 0.7 0.0 0.0\n", "of 0.0 0.5 0.0\n"],
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_is_the_file_that_was_read_less_the_dropped_lines(sieve, name):
    forms = [("", "utf-8"), ("\ufeff", "utf-8"), ("\ufeff", "utf-16-le"), ("", "utf-16-be")]
    for number, (mark, encoding) in enumerate(forms):
        save(name, (mark + "".join(TEXTS[name])).encode(encoding))
        sieve.dedup(name, *DEDUP, "-o", f"{number}/")
        assert load(f"{number}/{name}") == (mark + "".join(TEXTS[name][::2])).encode(encoding)


def test_text_of_many_chunks_keeps_its_lines(sieve):
    directions = np.random.default_rng(0).integers(0, 2, 9000) * np.arange(9000)
    angles = [f'"[{np.cos(at / 3000)}, {np.sin(at / 3000)}]"' for at in directions]
    rows = [f"{at},{'x' * (at % 400)},{angle}\r\n" for at, angle in enumerate(angles)]
    save("in.csv.gz", "n,padding,v\r\n" + "".join(rows))
    kept = [row for at, row in enumerate(rows) if at == 0 or directions[at]]
    sieve.dedup("in.csv.gz", "--metric", "l2", "--tau", 0.00001, "--window", "exact", "-o", "clean/")
    assert load("clean/in.csv.gz").decode() == "n,padding,v\r\n" + "".join(kept)


def test_a_json_array_stays_one_and_so_does_a_file_of_one_row(sieve):
    rows = [{"v": VECTORS[direction].tolist(), "n": n} for n, direction in enumerate([0, 0, 1, 1])]
    save("arrays/1.json", json.dumps(rows[:3], indent=1))
    save("arrays/2.json", json.dumps(rows[3:]))
    sieve.dedup("arrays", *DEDUP, "-o", "clean/")
    assert [json.loads(load(f"clean/{n}.json")) for n in (1, 2)] == [[rows[0], rows[2]], []]

    for n, row in enumerate(rows):
        save(f"rows/{n}.json", json.dumps(row, indent=1))
    sieve.dedup("rows", *DEDUP, "-o", "single/")
    assert [load(f"single/{n}.json") for n in range(4)] == [load("rows/0.json"), b"", load("rows/2.json"), b""]


@pytest.mark.parametrize("compression", ["none", "snappy", "zstd", "gzip", "lz4", "brotli"])
def test_a_parquet_shard_keeps_its_own_schema_codec_and_metadata(sieve, compression):
    grades = pa.DictionaryArray.from_arrays(pa.array([2, None, 0], pa.int8()), ["low", "mid", "top"], ordered=True)
    shards = [
        table([0, 0, 1], n=pa.array([1, 2, None], pa.int16()), grade=grades),
        table([1, 2, 3], extra=[[{"a": "x"}], None, []], n=[4.5, 5.5, 6.5]),
        table([3, 3, 3], n=[7, 8, 9]),
    ]
    os.mkdir("in")
    for at, shard in enumerate(shards):
        shard = shard.replace_schema_metadata({"shard": str(at)})
        pq.write_table(shard, f"in/{at}.parquet", compression=compression, row_group_size=2)
    sieve.dedup("in", *DEDUP, "-o", "clean/")
    for at, kept in enumerate([[0, 2], [1, 2], []]):
        given = pq.ParquetFile(f"in/{at}.parquet")
        written = pq.ParquetFile(f"clean/{at}.parquet")
        assert written.schema.equals(given.schema)
        assert written.metadata.metadata == given.metadata.metadata
        assert written.schema_arrow.equals(given.schema_arrow, check_metadata=True)
        assert written.read().to_pylist() == [given.read().to_pylist()[row] for row in kept]
        for column in range(written.metadata.num_columns if kept else 0):
            if compression != "brotli" or written.schema.column(column).name != "grade":
                codecs = {file.metadata.row_group(0).column(column).compression for file in (given, written)}
                assert len(codecs) == 1
    assert list(pd.read_parquet("clean/0.parquet").grade.cat.categories) == ["low", "mid", "top"]


def test_parquet_shards_keep_the_labels_of_pandas_and_agree_in_their_timestamps(sieve):
    os.mkdir("in")
    for at, directions in enumerate([[0, 0, 1], [2, 3, 4]]):
        index = pd.RangeIndex(10 * at, 10 * at + 3, name="label")
        frame = pd.DataFrame({"at": pd.Timestamp("2020-01-02"), "v": list(VECTORS[directions])}, index=index)
        frame.to_parquet(f"in/{at}.parquet", use_deprecated_int96_timestamps=True)
    sieve.dedup("in", *DEDUP, "-o", "clean/")
    assert pq.ParquetFile("clean/0.parquet").schema.equals(pq.ParquetFile("clean/1.parquet").schema)
    frame = pd.read_parquet("clean")
    assert list(frame.index) == [0, 2, 10, 11, 12] and set(frame["at"]) == {pd.Timestamp("2020-01-02")}


@pytest.mark.parametrize("compression", [None, "zstd", "lz4"])
def test_an_arrow_shard_stays_a_file_or_a_stream_with_its_codec(sieve, compression):
    given = table([0, 0, 1, 2, 1], text=pa.array(["a" * 9000, "b", None, "c", "b"]).dictionary_encode())
    given = given.replace_schema_metadata({"by": "test"})
    ways = [(pa.ipc.new_file, pa.ipc.open_file), (pa.ipc.new_stream, pa.ipc.open_stream)]
    for at, (new, reopen) in enumerate(ways):
        with new("in.arrow", given.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as writer:
            writer.write_table(given, max_chunksize=2)
        sieve.dedup("in.arrow", *DEDUP, "-o", f"{at}/")
        written = reopen(f"{at}/in.arrow").read_all()
        assert written.schema.equals(given.schema, check_metadata=True)
        assert written.to_pylist() == given.take([0, 2, 3]).to_pylist()
        assert (os.path.getsize(f"{at}/in.arrow") < 9000) == (compression is not None)


def test_partition_folders_stay_folders_and_do_not_become_columns(sieve):
    for day, directions in [(1, [0, 0]), (2, [0, 1])]:
        save(f"text/day={day}/rows.jsonl", lines(*directions))
        os.makedirs(f"typed/day={day}")
        pq.write_table(table(directions), f"typed/day={day}/rows.parquet")
    sieve.dedup("text", *DEDUP, "-o", "a/")
    assert [load(f"a/day={day}/rows.jsonl").decode() for day in (1, 2)] == [line(0), line(1)]
    sieve.dedup("typed/day=2/*", *DEDUP, "--against", "typed/day=1", "-o", "b/")
    assert tree("b") == ["day=2/rows.parquet"]
    assert pq.ParquetFile("b/day=2/rows.parquet").read().equals(table([1]))


def test_names_start_below_the_folder_that_the_inputs_share(sieve, tmp_path):
    for at, name in enumerate(["data/a/x.jsonl", "data/b/x.jsonl", "data/b/y.jsonl"]):
        save(name, lines(at, at))
    both = ["a/x.jsonl", "b/x.jsonl"]
    cases = [
        (["data/b/x.jsonl"], ["x.jsonl"]),
        (["data/b/*.jsonl"], ["x.jsonl", "y.jsonl"]),
        (["data/b/x.jsonl", "./data/b/y.jsonl"], ["x.jsonl", "y.jsonl"]),
        (["data/*/x.jsonl"], both),
        (["data/a", "data/b/"], [*both, "b/y.jsonl"]),
        (["data/a/x.jsonl", tmp_path / "data/b/x.jsonl"], both),
        (["data/a/x.jsonl", "data/a/../b/x.jsonl"], both),
    ]
    for at, (inputs, names) in enumerate(cases):
        sieve.dedup(*inputs, *DEDUP, "-o", f"out{at}/")
        assert tree(f"out{at}") == names, inputs
        assert len({load(f"out{at}/{name}") for name in names}) == len(names)


def test_arrays_and_the_files_beside_them_lose_the_same_rows(sieve):
    directions = np.array([*range(9), 0, 1, 9, 9])
    kept = np.array([True] * 9 + [False, False, True, False])
    for folder in ("img_emb", "text_emb", "metadata"):
        os.makedirs(f"in/{folder}")
    cuts = [slice(0, 11), slice(11, 12), slice(12, 13)]
    others = np.asfortranarray(np.arange(13 * 3, dtype=">f8").reshape(13, 3))
    for at, cut in enumerate(cuts):
        np.save(f"in/img_emb/{at}.npy", VECTORS[directions[cut]].astype(np.float16))
        np.save(f"in/text_emb/{at}.npy", np.asfortranarray(others[cut]))
    pq.write_table(pa.table({"n": range(13)}), "in/metadata/all.parquet")
    sieve.dedup("in", *DEDUP, "--column", "img_emb", "-o", "clean/")
    assert tree("clean") == tree("in")
    for name in tree("in"):
        if name.endswith(".npy"):
            given = np.load(f"in/{name}")
            written = np.load(f"clean/{name}")
            assert written.dtype == given.dtype
            np.testing.assert_array_equal(written, given[kept[cuts[int(Path(name).stem)]]])
    assert pq.read_table("clean/metadata/all.parquet")["n"].to_pylist() == list(np.flatnonzero(kept))

    sieve.dedup("in", *DEDUP, "--column", "img_emb", "-o", "marked/", "--mark")
    assert pq.read_table("marked/metadata/all.parquet")["keep"].to_pylist() == list(kept)
    assert load("marked/img_emb/0.npy") == load("in/img_emb/0.npy")


def test_every_file_of_arrays_comes_back_in_its_format(sieve):
    vectors = VECTORS[[0, 1, 0, 2]]
    kept = [0, 1, 3]
    ids = np.array([5, 6, 7, 8])

    def written(name):
        assert sieve.dedup(name, *DEDUP, "-o", f"{name}.out/")["dropped"] == 1
        return f"{name}.out/{name}"

    for name, save_arrays in [("stored.npz", np.savez), ("deflated.npz", np.savez_compressed)]:
        save_arrays(name, v=vectors, ids=ids.astype(str))
        with np.load(written(name)) as arrays:
            assert arrays.files == ["v", "ids"] and list(arrays["ids"]) == ["5", "6", "8"]
            assert arrays.zip.infolist()[0].compress_type == zipfile.ZipFile(name).infolist()[0].compress_type
            np.testing.assert_array_equal(arrays["v"], vectors[kept])

    safetensors.numpy.save_file({"v": vectors, "ids": ids}, "in.safetensors", metadata={"model": "m"})
    with safetensors.safe_open(written("in.safetensors"), "numpy") as tensors:
        assert tensors.metadata() == {"model": "m"} and list(tensors.get_tensor("ids")) == [5, 6, 8]
        np.testing.assert_array_equal(tensors.get_tensor("v"), vectors[kept])

    def as_fvecs(rows):
        return b"".join(np.int32(40).tobytes() + row.tobytes() for row in rows)

    def as_fbin(rows):
        return np.int32(rows.shape).tobytes() + rows.tobytes()

    for name, encode in [("in.fvecs", as_fvecs), ("in.fbin", as_fbin)]:
        save(name, encode(vectors))
        assert load(written(name)) == encode(vectors[kept])

    with open("appended.npy", "wb") as file:
        np.save(file, vectors[:3])
        np.save(file, vectors[3:])
    with open(written("appended.npy"), "rb") as file:
        np.testing.assert_array_equal(np.vstack([np.load(file), np.load(file)]), vectors[kept])

    os.mkdir("each")
    for at, row in enumerate(vectors):
        np.save(f"each/{at}.npy", row)
    sieve.dedup("each", *DEDUP, "-o", "clean/")
    assert [np.load(f"clean/{at}.npy").shape for at in range(4)] == [(40,), (40,), (0,), (40,)]


def test_a_zip_archive_comes_back_as_one(sieve):
    with zipfile.ZipFile("in.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("b/2.jsonl", lines(1, 2))
        archive.writestr("a/1.jsonl", lines(0, 1, 0))
    sieve.dedup("in.zip", *DEDUP, "-o", "clean/")
    with zipfile.ZipFile("clean/in.zip") as archive:
        members = [(name, archive.read(name).decode()) for name in archive.namelist()]
    assert members == [("b/2.jsonl", lines(2)), ("a/1.jsonl", lines(0, 1))]


def test_what_cannot_be_written_back_is_refused_with_the_way_out(sieve):
    lance.write_dataset(table([0, 0]), "in.lance")
    pd.DataFrame({"v": VECTORS[[0, 0]].tolist()}).to_json("frame.json", orient="split")
    np.save("bare.npy", VECTORS[[0, 0]])
    before = sorted(os.listdir())
    assert "clean.lance" in sieve.refusal("dedup", "in.lance", *DEDUP, "-o", "clean/")
    assert "clean.jsonl" in sieve.refusal("dedup", "frame.json", *DEDUP, "-o", "clean/")
    assert "marked.parquet" in sieve.refusal("dedup", "bare.npy", *DEDUP, "-o", "clean/", "--mark")
    assert "in a slash" in sieve.refusal("dedup", "bare.npy", *DEDUP, "-o", "clean")
    assert "last extension" in sieve.refusal("dedup", "bare.npy", *DEDUP, "-o", "clean.parquet.gz")
    assert "--output" in sieve.refusal("dedup", "bare.npy", *DEDUP, "--mark")
    assert "--duplicates" in sieve.refusal("dedup", "bare.npy", *DEDUP, "--locate")
    assert sorted(os.listdir()) == before
    sieve.dedup("in.lance", *DEDUP, "-o", "clean.lance/")
    assert lance.dataset("clean.lance").count_rows() == 1


def test_a_folder_never_overlaps_an_input(sieve):
    save("data/in/1.jsonl", lines(0, 0))
    save("held/1.jsonl", lines(1))
    os.symlink("data/in", "link")
    for target in ["data/in/", "data/", "data/in/clean/", "link/", "link/clean/", "held/", "held/clean/"]:
        assert "the input" in sieve.refusal("dedup", "data/in", *DEDUP, "--against", "held", "-o", target, "--force")
    assert "the input" in sieve.refusal("dedup", "data/in/*.jsonl", *DEDUP, "-o", "data/in/", "--force")
    # The next reader of these globs would find each kept row twice.
    for pattern, target in [("data/**/*.jsonl", "data/clean/"), ("data/*", "data/clean/"), ("**/1.jsonl", "clean/")]:
        assert "inside the input" in sieve.refusal("dedup", pattern, *DEDUP, "-o", target)
    sieve.run("dedup", "data/*/*.jsonl", *DEDUP, "-o", "data/../clean/")
    sieve.run("dedup", "held/*.jsonl", *DEDUP, "-o", "held/clean/")
    assert "current folder" in sieve.refusal("dedup", "data/in", *DEDUP, "-o", "./", "--force")
    assert os.listdir("data/in") == ["1.jsonl"] and load("data/in/1.jsonl").decode() == lines(0, 0)


def test_force_replaces_an_earlier_run_and_nothing_else(sieve):
    save("in/1.jsonl", lines(0, 0))
    save("in/2.jsonl.gz", lines(1))
    command = ("dedup", "in", *DEDUP, "-o", "clean/")
    os.mkdir("clean", 0o750)
    sieve.run(*command)
    os.chmod("clean/1.jsonl", 0o600)
    assert "--force" in sieve.refusal(*command)

    os.remove("in/2.jsonl.gz")
    save("in/1.jsonl", lines(2, 2))
    for foreign in ["notes.txt", "other/1.jsonl", ".git/HEAD"]:
        save(f"clean/{foreign}", "mine")
        assert foreign in sieve.refusal(*command, "--force")
        assert tree("clean") == sorted(["1.jsonl", "2.jsonl.gz", foreign])
        os.remove(f"clean/{foreign}")
    sieve.run(*command, "--force")
    assert tree("clean") == ["1.jsonl"] and load("clean/1.jsonl").decode() == line(2)
    assert [stat.S_IMODE(os.stat(path).st_mode) for path in ("clean", "clean/1.jsonl")] == [0o750, 0o600]
    assert sorted(os.listdir()) == ["clean", "in"]


def test_a_folder_that_fails_leaves_the_old_one(sieve):
    save("in/1.jsonl", "[1.0, 0.0]\n")
    save("in/2.jsonl", '["a", [0.0, 1.0]]\n')
    save("clean/1.jsonl", "old")
    command = ("dedup", "in", *DEDUP, "--column", "embedding", "-o", "clean/", "--mark", "--force")
    assert "is not an object" in sieve.refusal(*command)
    assert sorted(os.listdir()) == ["clean", "in"] and tree("clean") == ["1.jsonl"] and load("clean/1.jsonl") == b"old"


def test_many_shards_need_few_file_descriptors(sieve):
    for at in range(300):
        save(f"in/{at % 7}/{at}.jsonl", lines(at % 40, at % 40))

    command = [sieve.binary, "dedup", "in", *map(str, DEDUP), "--threads", "4", "-o", "clean/"]
    subprocess.run(["sh", "-c", 'ulimit -n 48 && exec "$@"', "sh", *command], check=True, capture_output=True)
    assert tree("clean") == tree("in")
    assert sum(load(f"clean/{name}").count(b"\n") for name in tree("clean")) == 40


def test_formulas_in_shards_get_one_warning_or_an_apostrophe(sieve):
    for at in range(2):
        save(f"in/{at}.csv", f"name,v\n=A{at},{quoted(at)}\n")
    assert sieve.run("dedup", "in", *DEDUP, "-o", "plain/").stderr.count("2 text cell(s)") == 1
    sieve.dedup("in", *DEDUP, "-o", "safe/", "--escape-formulas")
    assert load("safe/1.csv").decode() == f"name,v\n'=A1,{quoted(1)}\n"


@pytest.mark.parametrize("ending", [".gz", ".zst", ".bz2", ".xz"])
def test_a_text_output_is_compressed_as_its_name_says(sieve, ending):
    save("in/1.jsonl", lines(0, 1, 0))
    save("in/2.jsonl.gz", lines(1, 2))
    sieve.dedup("in", *DEDUP, "-o", f"kept.jsonl{ending}", "--duplicates", f"dropped.csv{ending}")
    assert load(f"kept.jsonl{ending}").decode() == lines(0, 1, 2)
    dropped = csv.DictReader(io.StringIO(load(f"dropped.csv{ending}").decode()))
    assert [row["position"] for row in dropped] == ["2", "3"]

    texts = {"jsonl": b'{"a":1,"b":"x"}\n', "csv": b"a,b\n1,x\n", "tsv": b"a\tb\n1\tx\n"}
    names = {f"copy.{extension}{own}": text for extension, text in texts.items() for own in ("", ending)}
    sieve.run("-c", ";".join(f"COPY (SELECT 1 AS a, 'x' AS b) TO '{name}'" for name in names))
    assert {name: load(name) for name in names} == names


def test_a_quoted_name_is_a_folder_unless_a_table_has_it(sieve):
    save("docs/1.jsonl", lines(0, 1, 0))
    assert sieve.select("SELECT count(docs.n) FROM 'docs'") == [("3",)]
    assert sieve.select("SELECT count(*) FROM deduplicate('docs', v, 0.99) WHERE keep") == [("2",)]
    assert sieve.select("WITH docs AS (SELECT 7) SELECT * FROM 'docs'") == [("7",)]
    assert sieve.select("CREATE TABLE docs AS SELECT * FROM 'docs' LIMIT 1; SELECT count(*) FROM 'docs'") == [("1",)]
    assert [row[0] for row in sieve.select("DESCRIBE 'docs'")] == ["n", "é", "v"]
    sieve.run("-c", "COPY 'docs' TO 'all.ndjson'")
    assert load("all.ndjson").count(b"\n") == 3


MARKS = ["keep", "duplicate_of", "duplicate_similarity", "group_size"]
IDS = ["a,1", 'b"2', "c", "d"]
VERDICTS = [(True, None, None, 2), (True, None, None, 2), (False, IDS[0], 1.0, 2), (False, IDS[1], 1.0, 2)]


def read_frame(path):
    text = io.BytesIO(load(path))
    if ".jsonl" in path:
        return pd.read_json(text, lines=True)
    return pd.read_csv(text) if ".csv" in path else pd.read_parquet(text)


@pytest.mark.parametrize("extension", ["jsonl.gz", "csv", "parquet"])
def test_mark_gives_every_row_its_verdict(sieve, extension):
    frame = pd.DataFrame({"id": IDS, "v": VECTORS[[0, 1, 0, 1]].tolist()})
    os.mkdir("in")
    names = [f"{at}.{extension}" for at in range(2)]
    for name, part in zip(names, [frame[:3], frame[3:]], strict=True):
        if extension == "jsonl.gz":
            part.to_json(f"in/{name}", orient="records", lines=True)
        else:
            getattr(part, f"to_{extension}")(f"in/{name}", index=False)
    for target in ["marked/", f"all.{extension}", "other.parquet"]:
        assert sieve.dedup("in", *DEDUP, "-o", target, "--mark")["dropped"] == 2
        marked = pd.concat(map(read_frame, [target + name for name in names] if target == "marked/" else [target]))
        assert list(marked.columns) == ["id", "v", *MARKS] and list(marked.id) == IDS
        verdicts = marked[MARKS].astype(object).itertuples(index=False)
        assert [tuple(None if pd.isna(value) else value for value in row) for row in verdicts] == VERDICTS


def test_marks_are_added_to_each_line_as_it_was_written(sieve):
    save("bare.jsonl", "[1.0, 0.00]\r\n[2.0, 0.0]")
    sieve.dedup("bare.jsonl", *DEDUP, "-o", "a/", "--mark")
    assert load("a/bare.jsonl").decode() == (
        '{"embedding":[1.0, 0.00],"keep":true,"duplicate_of":null,"duplicate_similarity":null,"group_size":2}\r\n'
        '{"embedding":[2.0, 0.0],"keep":false,"duplicate_of":0,"duplicate_similarity":1.0,"group_size":2}'
    )
    save("in/1.csv", "keep;v;\r\nx;[3.0, 4.0];\r\ny;[3.0, 4.0];\r\n")
    save("in/2.csv", "keep;v\r\n")
    sieve.dedup("in", "--metric", "l2", "--tau", 0.1, "-o", "b/", "--mark")
    header = "keep;v;dedup_keep;duplicate_of;duplicate_distance;group_size\r\n"
    assert load("b/1.csv").decode() == header + "x;[3.0, 4.0];true;;;2\r\ny;[3.0, 4.0];false;0;0.0;2\r\n"
    assert load("b/2.csv").decode() == header
