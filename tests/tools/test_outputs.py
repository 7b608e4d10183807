"""What `sieve dedup` writes, as the real tools read it, and what it refuses to write."""

import csv
import json
import math
import os
import re
from pathlib import Path

import datasets
import duckdb
import lance
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

KEPT = [0, 1, 3]


def docs(**columns):
    """Four rows, of which the third is a copy of the first."""
    vectors = pa.array([[1, 0, 0], [0, 1, 0], [2, 0, 0], [0, 0, 1]], pa.list_(pa.float32()))
    return pa.table({"id": range(4), "text": ["cats", "dogs", "cats again", "owls"], "v": vectors, **columns})


def read(path):
    if path.endswith(".lance"):
        return lance.dataset(path).to_table()
    return pq.read_table(path) if path.endswith(".parquet") else feather.read_table(path)


def test_no_spelling_of_an_input_is_replaced(sieve):
    os.mkdir("data")
    os.mkdir("links")
    pq.write_table(docs(), "data/my docs.parquet")
    lance.write_dataset(docs(), "docs.lance")
    os.link("data/my docs.parquet", "hard.parquet")
    os.symlink("data", "alias")
    os.symlink("../data/my docs.parquet", "links/0.parquet")
    os.symlink("docs.lance", "alias.lance")
    here = Path.cwd().as_uri()
    for source, target in [
        ("data/my docs.parquet", f"{here}/data/my%20docs.parquet"),
        (f"{here}/data/my%20docs.parquet", "alias/my docs.parquet"),
        ("data", f"file://localhost{Path.cwd()}/alias/../data/my docs.parquet"),
        ("data/*.parquet", "hard.parquet"),
        ("links", "data/my docs.parquet"),
        ("docs.lance", f"{here}/docs.lance/"),
        (f"{here}/docs.lance", "alias.lance"),
    ]:
        for flag in ["-o", "--duplicates"]:
            assert "would overwrite the input" in sieve.refusal("dedup", source, "--tau", 0.9, "--force", flag, target)
    against = ["dedup", "docs.lance", "--tau", 0.9, "--force", "--against", "data"]
    assert "would overwrite the input" in sieve.refusal(*against, "--report", "alias/my docs.parquet")
    assert "two outputs" in sieve.refusal(*against, "-o", "o.csv", "--duplicates", f"{here}/o.csv")
    assert read("data/my docs.parquet").num_rows == read("docs.lance").num_rows == 4


def test_a_file_url_is_an_ordinary_output(sieve):
    pq.write_table(docs(), "in.parquet")
    command = ["in.parquet", "--tau", 0.9, "-o", Path("my out.parquet").absolute().as_uri()]
    sieve.dedup(*command)
    assert read("my out.parquet")["id"].to_pylist() == KEPT
    assert "--force" in sieve.refusal("dedup", *command)


def test_a_failed_run_leaves_an_existing_dataset_alone(sieve):
    # The dropped row's date is too far off for CSV, which shows only once the search is done.
    pq.write_table(docs(day=pa.array([0, 0, 2**31 - 1, 0], pa.date32())), "in.parquet")
    lance.write_dataset(pa.table({"old": [1]}), "out.lance")
    command = ["dedup", "in.parquet", "--tau", 0.9, "--force", "-o", "out.lance"]
    assert "in --text: 'in.parquet' has no column" in sieve.refusal(*command, "--report", "r.html", "--text", "typo")
    assert "'day'" in sieve.refusal(*command, "--report", "r.html", "--duplicates", "d.csv")
    assert lance.dataset("out.lance").version == 1
    assert sorted(os.listdir()) == ["in.parquet", "out.lance"]
    sieve.run(*command)
    assert read("out.lance")["id"].to_pylist() == KEPT


@pytest.mark.parametrize("output", ["o.parquet", "o.lance", "o.jsonl", "o.csv"])
def test_a_column_that_does_not_fit_is_refused_before_the_search(sieve, output):
    either = pa.UnionArray.from_sparse(pa.array([0] * 4, pa.int8()), [pa.array(range(4))])
    # The search would fail on these vectors, with another message.
    feather.write_feather(docs(v=[[1.0], [1.0, 2.0], [1.0], [1.0]], either=either), "in.arrow")
    assert "either" in sieve.refusal("dedup", "in.arrow", "--tau", 0.9, "-o", output)


@pytest.mark.parametrize("output", ["o.parquet", "o.arrow"])
def test_categories_keep_their_order_and_those_unused(sieve, output):
    frame = docs().to_pandas()
    frame["grade"] = pd.Categorical(["high", "mid", "mid", None], ["low", "mid", "high"], ordered=True)
    frame.to_parquet("in.parquet")
    sieve.dedup("in.parquet", "--tau", 0.9, "-o", output)
    pd.testing.assert_frame_equal(read(output).to_pandas(), frame.iloc[KEPT].reset_index(drop=True))


@pytest.mark.parametrize("output", ["o.parquet", "o.arrow"])
def test_categories_of_several_shards_may_outnumber_their_keys(sieve, output):
    vectors, names = np.eye(200, dtype="f4").tolist(), [f"name {at}" for at in range(200)]
    for at, rows in enumerate([slice(100), slice(100, 200)]):
        pd.DataFrame({"name": pd.Categorical(names[rows]), "v": vectors[rows]}).to_feather(f"{at}.arrow")
    sieve.dedup("0.arrow", "1.arrow", "--tau", 0.9, "-o", output)
    assert read(output)["name"].to_pylist() == names
    assert pa.types.is_dictionary(read(output)["name"].type)


@pytest.mark.parametrize("output", ["o.parquet", "o.arrow", "o.lance"])
def test_polars_categories(sieve, output):
    languages = pl.Series("language", ["de", "en", "de", None], dtype=pl.Categorical)
    pl.DataFrame(docs()).with_columns(languages).write_ipc("in.arrow")
    sieve.dedup("in.arrow", "--tau", 0.9, "-o", output)
    assert pl.DataFrame(read(output))["language"].to_list() == ["de", "en", None]


@pytest.mark.parametrize("null_at", [None, 2500])
def test_long_vectors_in_parquet_read_the_same_in_every_tool(sieve, null_at):
    values = np.random.default_rng(0).standard_normal((3000, 130))
    values[1::3] = values[::3]
    rows = [None if at == null_at else row for at, row in enumerate(values.tolist())]
    required = pa.list_(pa.field("element", pa.float32(), nullable=False))
    types = {"v": pa.list_(pa.float32()), "wide": pa.large_list(pa.float64()), "required": required}
    table = pa.table({"id": range(3000), **{name: pa.array(rows, kind) for name, kind in types.items()}})
    table = table.append_column("fixed", pa.array(values.tolist(), pa.list_(pa.float32(), 130)))
    feather.write_feather(table, "in.arrow", chunksize=2100)
    sieve.dedup("in.arrow", "--column", "fixed", "--tau", 0.99, "-o", "out.parquet")
    expected = table.filter(np.arange(3000) % 3 != 1).to_pydict()
    assert read("out.parquet").to_pydict() == expected
    assert pl.read_parquet("out.parquet").to_dict(as_series=False) == expected
    assert [list(row[0]) for row in duckdb.sql("SELECT fixed FROM 'out.parquet'").fetchall()] == expected["fixed"]
    sieve.run("-c", "COPY (SELECT * FROM 'out.parquet' WHERE id >= 2998) TO 'last.arrow'")
    assert read("last.arrow").to_pydict() == {name: column[-1:] for name, column in expected.items()}


def test_seconds_stay_times_in_parquet(sieve):
    frame = docs().to_pandas().assign(seen=pd.date_range("2024-01-01", periods=4, unit="s", tz="Asia/Tokyo"))
    frame.to_feather("in.arrow")
    assert "'seen' in milliseconds" in sieve.run("dedup", "in.arrow", "--tau", 0.9, "-o", "o.parquet").stderr
    assert pd.read_parquet("o.parquet")["seen"].tolist() == frame["seen"][KEPT].tolist()


@pytest.mark.parametrize("output", ["o.parquet", "o.arrow", "o.lance"])
def test_features_and_extension_types_survive(sieve, output):
    rows = datasets.Dataset(docs(label=[0, 1, 0, 1])).cast_column("label", datasets.ClassLabel(names=["no", "yes"]))
    keys = pa.array([bytes([at]) * 16 for at in range(4)], pa.uuid())
    pq.write_table(rows.data.table.append_column("key", keys), "in.parquet")
    sieve.dedup("in.parquet", "--tau", 0.9, "-o", output)
    assert read(output)["key"].combine_chunks() == keys.take(KEPT)
    assert datasets.Dataset(read(output).drop_columns("key")).features["label"] == rows.features["label"]


def test_text_outputs_keep_what_arrows_writers_lose(sieve):
    scores, tags = [math.nan, math.inf, 0, None], [["a, b"], ["a", "b"], [], ["null", None]]
    pq.write_table(docs(score=scores, tags=tags), "in.parquet")
    assert "NaN" in sieve.run("dedup", "in.parquet", "--tau", 0.9, "-o", "o.jsonl").stderr
    assert [str(json.loads(line)["score"]) for line in Path("o.jsonl").open()] == ["nan", "inf", "None"]
    sieve.dedup("in.parquet", "--tau", 0.9, "-o", "o.csv")
    assert [json.loads(row["tags"]) for row in csv.DictReader(Path("o.csv").open())] == [tags[at] for at in KEPT]


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([b"\xfd\x00", b"\xfe", b"\xff", b""]),
        pa.array([bytes([at]) * 16 for at in range(4)], pa.uuid()),
        pa.array([{"shard": 1, "row": at} for at in range(4)]),
        pa.array(["a", "b", "c", "d"]).dictionary_encode(),
        pa.array(range(4), pa.timestamp("us", "UTC")),
        pa.array([None] * 4, pa.int8()),
    ],
    ids=lambda ids: str(ids.type),
)
def test_the_report_takes_ids_of_any_type(sieve, ids):
    pq.write_table(docs(id=ids), "in.parquet")
    sieve.dedup("in.parquet", "--tau", 0.9, "--report", "r.html", "--duplicates", "d.parquet")
    assert re.search("dropped .*cats again\n *kept .*cats\n", sieve.report("r.html"))
    assert [value.as_py() for value in read("d.parquet")["id"]] == [ids[2].as_py()]


def test_a_leak_is_told_from_a_repeat(sieve):
    pq.write_table(docs(), "train.parquet")
    pq.write_table(docs(text=["w", "x", "y", "z"]).slice(0, 2), "valid.parquet")
    pq.write_table(docs(id=[0] * 4, text=["", "", "", "tested owls"]).slice(3), "test.parquet")
    tables = ["train.parquet", "valid.parquet", "--against", "test.parquet"]
    sieve.dedup(*tables, "--tau", 0.9, "--duplicates", "d.csv", "--report", "r.html")
    assert sieve.select("SELECT text, duplicate_of, group_size, source, duplicate_source FROM 'd.csv'") == [
        ("cats again", "0", "3", "train.parquet", "train.parquet"),
        ("owls", "0", "2", "train.parquet", "test.parquet"),
        ("w", "0", "3", "valid.parquet", "train.parquet"),
        ("x", "1", "2", "valid.parquet", "train.parquet"),
    ]
    page = Path("r.html").read_text()
    assert "0 in test.parquet (reference)tested owls" in sieve.report("r.html")
    assert '<td>valid.parquet</td><td>train.parquet</td><td class="number">2</td>' in page


def test_formulas_are_warned_of_or_escaped(sieve):
    texts = ["=1+1", "-1.5", "dropped", '@SUM("a", 2)']
    pq.write_table(docs(text=texts, number=[-1] * 4), "in.parquet")
    command = ["dedup", "in.parquet", "--tau", 0.9, "--force", "-o", "o.csv"]
    assert "2 text cell(s)" in sieve.run(*command).stderr
    assert pd.read_csv("o.csv")["text"].tolist() == [texts[at] for at in KEPT]
    assert sieve.run(*command, "--escape-formulas").stderr == ""
    assert pd.read_csv("o.csv")["text"].tolist() == ["'=1+1", "-1.5", '\'@SUM("a", 2)']
    assert pd.read_csv("o.csv")["number"].tolist() == [-1] * 3


def test_dropping_nearly_every_row_is_warned_of(sieve):
    noise = np.random.default_rng(0).normal(size=(100, 32))
    np.save("alike.npy", noise + 50)
    np.save("unlike.npy", noise)
    assert "nearly every row is dropped: 99 of 100" in sieve.run("dedup", "alike.npy", "--tau", 0.9).stderr
    assert sieve.run("dedup", "unlike.npy", "--tau", 0.9).stderr == ""


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        (
            "csv",
            [
                "id;version;v\r\n",
                '2101.00010;"1.10";[1, 0]\r\n',
                "2101.00011;2;[2.0,0]\r\n",
                '2101.00020;"two\nlines";[0,1e0]\r\n',
            ],
        ),
        (
            "jsonl",
            [
                "",
                '{"v": [1, 0],  "page": 1, "n": 123456789012345678901234567890, "none": {}}\n',
                '{"page": "iv", "v": [2, 0]}\n',
                '{"page":"\\u00e9","v":[0,1.00],"score":NaN}\n',
            ],
        ),
    ],
)
def test_text_goes_out_as_the_lines_that_came_in(sieve, name, lines):
    Path(f"in.{name}").write_bytes("".join(lines).encode())
    sieve.dedup(f"in.{name}", "--tau", 0.9, "-o", f"o.{name}")
    assert Path(f"o.{name}").read_bytes().decode() == "".join(lines[:2] + lines[3:])


def test_lines_stay_with_their_rows_over_many_batches_and_files(sieve):
    picks = np.random.default_rng(0).integers(0, 60, 20_000) + np.arange(20_000) // 5_000 * 60
    angles = picks / 240 * math.pi
    lines = [f'{{"n": {at}.0, "v": [{math.cos(angle)}, {math.sin(angle)}]}}\n' for at, angle in enumerate(angles)]
    for shard, rows in [(2, slice(9_000)), (10, slice(9_000, None))]:
        Path(f"{shard}.jsonl").write_text("\n" + "".join(lines[rows]).rstrip())
    sieve.dedup("10.jsonl", "2.jsonl", "--tau", 0.999999, "-o", "o.jsonl")
    firsts = sorted(np.unique(picks, return_index=True)[1])
    assert Path("o.jsonl").read_text() == "".join(lines[at] for at in firsts)


@pytest.mark.parametrize("quote", ['""', '\\"'])
def test_formulas_are_escaped_inside_copied_lines(sieve, quote):
    rows = ["n,a,b,v\n", f'-1.50,"say {quote}hi{quote},=x",{{}}=1+1,"[1,0]"\n', '2,"{}@A1, ",-,"[0,1]"\n']
    Path("in.csv").write_text("".join(row.format("") for row in rows))
    command = ["dedup", "in.csv", "--tau", 0.9, "--force", "-o", "o.csv"]
    assert "2 text cell(s)" in sieve.run(*command).stderr
    assert Path("o.csv").read_text() == Path("in.csv").read_text()
    sieve.run(*command, "--escape-formulas")
    assert Path("o.csv").read_text() == "".join(row.format("'") for row in rows)


def test_copy_merges_the_dictionaries_of_many_batches(sieve):
    names = [f"name {at // 7_000}" for at in range(21_000)]
    parts = [pa.record_batch({"name": pa.array(names[at:][:7_000]).dictionary_encode()}) for at in [0, 7_000, 14_000]]
    with pa.ipc.new_stream("in.arrows", parts[0].schema) as writer:
        writer.write_table(pa.Table.from_batches(parts))
    sieve.run("--threads", 1, "--memory-limit", "100K", "-c", "COPY (SELECT * FROM 'in.arrows') TO 'o.arrow'")
    assert read("o.arrow")["name"].to_pylist() == names
    assert read("o.arrow").schema == parts[0].schema
